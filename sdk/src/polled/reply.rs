use amphora_proto::Result;

use bytes::Bytes;

use crate::{Change, Committed, Download, Event, Info, Lock, Object, Offer, Page, Queued, Revision, Written};

/// Tells one call or watch from the others of its client. Ids start at 1 and never repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u64);

/// Something that has happened.
#[derive(Debug)]
#[non_exhaustive]
pub enum Polled {
    /// The join has ended. It comes first.
    Joined(Result<()>),
    /// A call has ended.
    #[non_exhaustive]
    Done {
        /// What [`Client::call`](super::Client::call) returned.
        id: Id,
        /// The call's result.
        result: Result<Reply>,
    },
    /// A watch has news.
    #[non_exhaustive]
    Change {
        /// What [`Client::watch`](super::Client::watch) returned.
        watch: Id,
        /// The news.
        change: Change,
    },
    /// Something has happened to the node itself.
    Event(Event),
    /// The node has left. It comes last.
    Left,
}

/// What a call gave.
#[derive(Debug)]
#[non_exhaustive]
pub enum Reply {
    /// Nothing but success: a watch started, a lock was released, or an update changed nothing.
    Done,
    /// From a put, a delete or an update.
    Written(Written),
    /// From a get; none if there is no such object.
    Object(Option<Object>),
    /// From a list.
    Page(Page),
    /// From a transaction.
    Committed(Committed),
    /// From a lock.
    Lock(Lock),
    /// From an open; none if there is no such object.
    Download(Option<Download>),
    /// From a read of a range.
    Bytes(Bytes),
    /// From a history.
    History(Vec<Revision>),
    /// From making or inspecting an offer.
    Offer(Offer),
    /// From a look at the queue.
    Queue(Vec<Queued>),
}

macro_rules! replies {
    ($($from:ty => $reply:expr,)*) => {$(
        impl From<$from> for Reply {
            fn from(value: $from) -> Self {
                $reply(value)
            }
        }
    )*};
}

replies! {
    () => |()| Reply::Done,
    Written => Reply::Written,
    Option<Written> => |written: Option<_>| written.map_or(Reply::Done, Reply::Written),
    Option<Object> => Reply::Object,
    Page => Reply::Page,
    Vec<Info> => |objects| Reply::Page(Page { objects, cursor: None, offline: false }),
    Committed => Reply::Committed,
    Lock => Reply::Lock,
    Option<Download> => Reply::Download,
    Bytes => Reply::Bytes,
    Vec<Revision> => Reply::History,
    Offer => Reply::Offer,
    Vec<Queued> => Reply::Queue,
}
