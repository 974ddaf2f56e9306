//! Finding objects by prefix and by area.

use std::collections::BTreeMap;
use std::time::Duration;

use amphora_proto::{Circle, Error, Filter, Name, NameKey, Position, Record, Result, limits};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use tokio::time::Instant;

use crate::node::bounded;
use crate::offline::{PATIENCE, Sighting};
use crate::{Info, IntoName, Node};

/// A circle in the world, edge included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Area {
    /// None for the player's position.
    pub(crate) centre: Option<Position>,
    radius: f64,
}

impl Area {
    /// Around a fixed point.
    pub fn around(x: f64, y: f64, radius: f64) -> Self {
        Self { centre: Some(Position::new(x, y)), radius }
    }

    /// Around the player. A watch on it follows the player.
    pub fn around_me(radius: f64) -> Self {
        Self { centre: None, radius }
    }

    pub(crate) fn circle(self, node: &Node) -> Result<Circle> {
        let centre = self
            .centre
            .or(node.peer().placement.whereabouts.position())
            .ok_or_else(|| Error::BadRequest("this node is not a player, so the area needs a centre".into()))?;
        Circle::new(centre, self.radius, &node.peer().session.world().settings.bounds)
    }
}

/// Some objects, in order of name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// The objects.
    pub objects: Vec<Info>,
    /// What [`List::cursor`] takes for the next page; none after the last. Any node can go on from it.
    pub cursor: Option<String>,
    /// Whether it is from the node's folder, and so has only the player's own objects.
    pub offline: bool,
}

/// A query. Await it for a [`Page`].
///
/// Page after page, it gives exactly once each object that was there throughout.
#[must_use = "a query does nothing until it is awaited"]
pub struct List {
    node: Node,
    prefix: Result<Name>,
    area: Option<Area>,
    cursor: Option<String>,
    limit: usize,
    timeout: Duration,
    offline: bool,
}

impl Node {
    /// Lists the objects under a prefix; `"/"` is all of them. Under a `together` rule this asks a
    /// fixed number of nodes, and otherwise every node. Other players' private names are left out.
    pub fn list(&self, prefix: impl IntoName) -> List {
        List {
            node: self.clone(),
            prefix: prefix.into_name(),
            area: None,
            cursor: None,
            limit: limits::DEFAULT_PAGE,
            timeout: self.timeout(),
            offline: false,
        }
    }

    /// Lists the objects in an area.
    pub fn list_area(&self, area: Area) -> List {
        self.list(Name::root()).within(area)
    }
}

impl List {
    /// Only objects in this area.
    pub fn within(self, area: Area) -> Self {
        Self { area: Some(area), ..self }
    }

    /// The most objects on the page: 100 by default, and 1,000 at most.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Goes on from an earlier page's [`Page::cursor`].
    pub fn cursor(self, cursor: impl Into<String>) -> Self {
        Self { cursor: Some(cursor.into()), ..self }
    }

    /// Sets the deadline of each page.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: bounded(timeout), ..self }
    }

    /// Lets the list show the writes that are still queued and, if the world does not answer within 2 s, come from the node's
    /// folder. It then has the player's own objects, as far as the node has seen them. It needs [`allow_offline`](crate::NodeBuilder::allow_offline).
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    /// Every page, gathered.
    pub async fn all(mut self) -> Result<Vec<Info>> {
        let mut objects = Vec::new();
        self.limit = limits::PAGE;
        loop {
            let page = self.page().await?;
            objects.extend(page.objects);
            self.cursor = page.cursor;
            if self.cursor.is_none() {
                return Ok(objects);
            }
        }
    }

    async fn page(&self) -> Result<Page> {
        if !(1..=limits::PAGE).contains(&self.limit) {
            return Err(Error::BadRequest(format!("a page's limit must be from 1 to {}", limits::PAGE)));
        }
        let filter = Filter {
            prefix: self.prefix.clone()?,
            exact: false,
            area: self.area.map(|area| area.circle(&self.node)).transpose()?,
        };
        let decode = |cursor: &str| Name::from_key(hex::decode(cursor).ok()?.into()).ok();
        let after = self
            .cursor
            .as_deref()
            .map_or(Some(Name::root()), decode)
            .ok_or_else(|| Error::BadRequest("bad cursor: use one that a page gave".into()))?;
        let (records, next, offline) = match self.offline {
            true => self.ask_or_recall(&filter, after).boxed().await?,
            false => self.ask(&filter, after, self.timeout).await.map(|(records, next)| (records, next, false))?,
        };
        let cursor = next.map(|name| hex::encode(name.as_key()));
        Ok(Page { objects: records.into_iter().map(Info).collect(), cursor, offline })
    }

    /// The objects, and the name after which to go on.
    async fn ask(&self, filter: &Filter, after: Name, timeout: Duration) -> Result<(Vec<Record>, Option<Name>)> {
        let deadline = Instant::now() + timeout;
        let list = self.node.peer().calls.lists.list(filter, after, self.limit, deadline);
        let listed = self.node.call(false, Some(deadline), list).await;
        let (records, next) = self.node.count(["list", "safe", "overlay"], deadline - timeout, listed)?;
        if self.node.copies().is_some() {
            self.node.learn(records.iter().map(|record| Sighting::of(record, None)).collect::<Vec<_>>()).await;
        }
        Ok((records, next))
    }

    /// The same, and whether they are from the folder alone.
    async fn ask_or_recall(&self, filter: &Filter, after: Name) -> Result<(Vec<Record>, Option<Name>, bool)> {
        self.node.check_present()?;
        self.node.peer().session.check_dismissal()?;
        let (folder, asking) = (self.node.offline()?, self.ask(filter, after.clone(), self.timeout.min(PATIENCE)));
        let (answered, (records, next)) = match OptionFuture::from(self.node.status().connected.then_some(asking)).await
        {
            None | Some(Err(Error::Unavailable(_) | Error::Unauthenticated(_))) => (false, Default::default()),
            Some(answer) => (true, answer?),
        };
        let mut objects: BTreeMap<_, _> =
            records.into_iter().map(|record| (record.name().clone(), Some(record))).collect();
        objects.extend(folder.recall_under(&filter.prefix, answered).await?);
        let is_on_page = |record: &Record| {
            let name = record.name();
            *name > after && next.as_ref().is_none_or(|next| name <= next) && filter.matches(name, record.position())
        };
        let mut records: Vec<_> = objects.into_values().flatten().filter(is_on_page).collect();
        let cut = (records.len() > self.limit).then(|| records[self.limit - 1].name().clone());
        records.truncate(self.limit);
        Ok((records, cut.or(next), !answered))
    }
}

impl IntoFuture for List {
    type Output = Result<Page>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        async move { self.page().await }.boxed()
    }
}
