//! The map is signed in sheets, so that a node needs only those around it, and only those that have changed.

use std::sync::Arc;

use bytes::Bytes;

use crate::{Bounds, Circle, Error, Group, Keypair, NodeId, Position, Purpose, Refusals, Result, wire};

/// The smallest square is this many halvings of the world's side.
const DEPTH: u32 = 15;

/// One square of the quadtree over the world.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Square(u32);

impl Square {
    pub(crate) const ROOT: Self = Self(1);

    fn depth(self) -> u32 {
        self.0.ilog2() / 2
    }

    /// The smallest squares that it has, numbered along the Z-curve.
    pub(crate) fn span(self) -> std::ops::Range<u32> {
        let (path, below) = (self.0 ^ (1 << (2 * self.depth())), 2 * (DEPTH - self.depth()));
        path << below..(path + 1) << below
    }

    /// Its four parts. A smallest square has none.
    pub(crate) fn quarters(self) -> impl Iterator<Item = Self> {
        (0..if self.depth() < DEPTH { 4 } else { 0 }).map(move |quarter| Self(self.0 << 2 | quarter))
    }

    /// The number of the smallest square at a position.
    pub(crate) fn spot(bounds: &Bounds, position: Position) -> u32 {
        let (column, row) = bounds.column_and_row(position, 1 << DEPTH);
        (0..DEPTH).fold(0, |spot, bit| spot | (column >> bit & 1) << (2 * bit) | (row >> bit & 1) << (2 * bit + 1))
    }

    /// Whether any of it may be in one of the circles. It errs toward yes, so that rounding loses no site on the edge.
    pub(crate) fn touches(self, bounds: &Bounds, circles: &[Circle]) -> bool {
        let side = |first: u32, min: f64, max: f64| {
            let index = (0..self.depth()).fold(0, |index, bit| index | (self.0 >> (2 * bit + first) & 1) << bit);
            [index, index + 1].map(|edge| min + (max - min) * f64::from(edge) / f64::from(1 << self.depth()))
        };
        let ([left, right], [bottom, top]) = (side(0, bounds.min.x, bounds.max.x), side(1, bounds.min.y, bounds.max.y));
        let extent = Bounds { min: Position::new(left, bottom), max: Position::new(right, top) };
        let slack = bounds.diagonal() * 1e-9;
        circles.iter().any(|circle| extent.clamp(circle.centre).distance(circle.centre) <= circle.radius + slack)
    }
}

/// The groups whose sites are in one square, as the directory signed them.
#[derive(Debug)]
pub struct Sheet {
    pub(crate) square: Square,
    /// The world's revision when it was drawn.
    pub revision: u64,
    /// In order of id.
    pub groups: Vec<Arc<Group>>,
    /// The sheet as signed.
    pub encoded: Bytes,
    /// What a node says to show that it has this one.
    pub(crate) mark: u32,
}

impl Sheet {
    fn new(square: Square, revision: u64, groups: Vec<Arc<Group>>, encoded: Bytes) -> Self {
        let mark = blake3::hash(&encoded).as_bytes().first_chunk().copied().map_or(0, u32::from_be_bytes);
        Self { square, revision, groups, encoded, mark }
    }

    pub(crate) fn sign(key: &Keypair, square: Square, revision: u64, groups: Vec<Arc<Group>>) -> Self {
        let sheet =
            wire::Sheet { square: square.0, revision, groups: groups.iter().map(|group| (&**group).into()).collect() };
        Self::new(square, revision, groups, key.seal(Purpose::Sheet, &sheet))
    }

    /// Decodes a sheet that the world with this key signed.
    pub fn verify(key: NodeId, encoded: &[u8]) -> Result<Self> {
        let encoded = Bytes::copy_from_slice(encoded);
        let is_square = |sheet: &wire::Sheet| sheet.square.checked_ilog2().is_some_and(|bits| bits % 2 == 0);
        let sheet = key.open(Purpose::Sheet, &encoded).filter(is_square);
        let sheet = sheet.ok_or_else(|| Error::malformed("a sheet of the map is not signed by this world's key"))?;
        let groups = sheet.groups.iter().map(|group| Group::try_from(group).map(Arc::new)).collect::<Result<_>>()?;
        Ok(Self::new(Square(sheet.square), sheet.revision, groups, encoded))
    }

    /// The same for all the sheets in some news. One forgery spoils them all.
    pub fn verify_all(key: NodeId, sheets: &[Bytes]) -> Result<Vec<Arc<Self>>> {
        sheets.iter().map(|encoded| Self::verify(key, encoded).map(Arc::new)).collect()
    }
}
