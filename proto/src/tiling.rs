//! The tiles by which the overlay indexes positions.
//!
//! As a world gains players, it adds a **level** of smaller tiles. A tile with a crowd is cut into **stripes**, by name. A record
//! says in its header how finely it was filed, and a query asks every level and stripe, so nothing has to move when that changes.

use std::collections::BTreeMap;

use crate::{Bounds, Circle, Name, NameKey, Position, Shard, wire};

/// Tiles along each side of the world at level 0. Stored indexes depend on it.
const SIDE: u32 = 16;
/// At this level there are as many tiles as slots.
const LEVELS: u8 = 4;
const STRIPE_BITS: u8 = 8;
/// The players to a tile, on average, past which a level is added.
const SPREAD: u32 = 8;
/// The players to a stripe past which a tile's stripes double. Chance seldom puts as many in one tile.
const CROWD: u32 = 64;
/// The tiles that may have stripes. Every node is told of each.
const CROWDS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Tile {
    level: u8,
    number: u16,
}

impl Tile {
    fn new(level: u8, column: u32, row: u32) -> Self {
        Self { level, number: (row * (SIDE << level) + column) as u16 }
    }

    fn at(bounds: &Bounds, level: u8, position: Position) -> Self {
        let (column, row) = bounds.column_and_row(position, SIDE << level);
        Self::new(level, column, row)
    }

    fn centre(self, bounds: &Bounds) -> Position {
        let (side, number) = (SIDE << self.level, u32::from(self.number));
        let along = |index: u32, min: f64, max: f64| min + (max - min) * (f64::from(index) + 0.5) / f64::from(side);
        Position::new(
            along(number % side, bounds.min.x, bounds.max.x),
            along(number / side, bounds.min.y, bounds.max.y),
        )
    }
}

/// How finely the index is cut.
#[derive(Clone, Debug, PartialEq)]
pub struct Tiling {
    bounds: Bounds,
    level: u8,
    /// The bits of the stripes of those tiles that have any.
    stripes: BTreeMap<Tile, u8>,
}

impl Tiling {
    /// The default is that of a new world.
    pub fn new(bounds: Bounds, tiling: &wire::Tiling) -> Self {
        let striped = |(tile, bits): (&u32, &u32)| {
            (Tile { level: (tile >> 16) as u8, number: *tile as u16 }, (*bits).min(STRIPE_BITS.into()) as u8)
        };
        Self {
            bounds,
            level: tiling.level.min(LEVELS.into()) as u8,
            stripes: tiling.stripes.iter().map(striped).collect(),
        }
    }

    /// The tiling, for the wire.
    pub fn to_wire(&self) -> wire::Tiling {
        let striped =
            |(tile, bits): (&Tile, &u8)| (u32::from(tile.level) << 16 | u32::from(tile.number), u32::from(*bits));
        wire::Tiling { level: self.level.into(), stripes: self.stripes.iter().map(striped).collect() }
    }

    fn bits(&self, tile: Tile) -> u8 {
        self.stripes.get(&tile).copied().unwrap_or(0)
    }

    /// One that is at least as fine everywhere, and fine enough for these numbers of players at these places.
    pub fn refined(&self, players: &[(Position, u32)]) -> Self {
        let population: u32 = players.iter().map(|(_, count)| count).sum();
        let level = (self.level..LEVELS).find(|level| population <= SPREAD * (SIDE << level).pow(2)).unwrap_or(LEVELS);
        let (mut finer, mut counts) = (Self { level, ..self.clone() }, BTreeMap::<_, u32>::new());
        players.iter().for_each(|(at, count)| *counts.entry(Tile::at(&self.bounds, level, *at)).or_default() += count);
        for (tile, count) in counts {
            let bits = (count.div_ceil(CROWD).next_power_of_two().ilog2() as u8).min(STRIPE_BITS);
            if bits > finer.bits(tile) && (finer.bits(tile) > 0 || finer.stripes.len() < CROWDS) {
                finer.stripes.insert(tile, bits);
            }
        }
        finer
    }

    /// What the header of a record that is written now says of how it is filed.
    pub fn grain(&self, position: Option<Position>) -> u32 {
        let tile = position.map(|position| Tile::at(&self.bounds, self.level, position));
        tile.map_or(0, |tile| u32::from(self.bits(tile)) << 3 | u32::from(self.level))
    }

    /// The slot in which a record is filed. A grain that is finer than this tiling, as after a restore, counts as its finest.
    pub fn slot(&self, name: &Name, position: Position, grain: u32) -> Shard {
        let level = self.level.min((grain & 7) as u8);
        let bits = (grain >> 3).min(self.bits(Tile::at(&self.bounds, level, position)).into());
        self.slot_as_written(name, position, bits << 3 | u32::from(level))
    }

    /// The slot that its writer gave it, whatever has become of the tiling since.
    pub fn slot_as_written(&self, name: &Name, position: Position, grain: u32) -> Shard {
        let tile = Tile::at(&self.bounds, LEVELS.min((grain & 7) as u8), position);
        let stripe = match (grain >> 3).min(STRIPE_BITS.into()) {
            0 => 0,
            bits => blake3::hash(name.as_key()).as_bytes()[0] & (u8::MAX >> (8 - bits)),
        };
        Shard::tile(tile.level, tile.number, stripe)
    }

    /// Every slot in which a record in an area may be filed, with the middle of its tile. Two tiles may share a slot.
    pub fn slots(&self, area: &Circle) -> impl Iterator<Item = (Shard, Position)> {
        // A little wide, so that rounding loses no point on the edge.
        let (Position { x, y }, reach) = (area.centre, area.radius + self.bounds.diagonal() * 1e-9);
        let tiles = (0..=self.level).flat_map(move |level| {
            let (left, bottom) = self.bounds.column_and_row(Position::new(x - reach, y - reach), SIDE << level);
            let (right, top) = self.bounds.column_and_row(Position::new(x + reach, y + reach), SIDE << level);
            (bottom..=top).flat_map(move |row| (left..=right).map(move |column| Tile::new(level, column, row)))
        });
        tiles.flat_map(move |tile| {
            let stripes = 0..1u16 << self.bits(tile);
            stripes.map(move |stripe| (Shard::tile(tile.level, tile.number, stripe as u8), tile.centre(&self.bounds)))
        })
    }
}
