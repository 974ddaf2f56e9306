//! The player's say in what the node does with their connection.

use amphora_net::Uplink;
use amphora_peer::{Part, Upload};
use amphora_proto::{Error, Result};

use crate::Node;

pub(crate) fn metered_keeper() -> Error {
    Error::BadRequest(
        "a keeper is there to hold objects, so it cannot be metered; give it an upload budget instead".into(),
    )
}

pub(crate) fn limited_keeper() -> Error {
    Error::BadRequest("a keeper is there to hold every object, so it has no download limit".into())
}

impl Node {
    fn uplink(&self) -> &Uplink {
        self.peer().session.endpoint.uplink()
    }

    /// Changes the node's [upload budget](crate::NodeBuilder::upload_budget), or lifts it.
    pub fn set_upload_budget(&self, bytes_per_second: Option<u64>) -> Result<()> {
        self.uplink().set_budget(bytes_per_second)
    }

    /// Changes whether the node is [metered](crate::NodeBuilder::metered). One that becomes so first
    /// hands over whatever only it has, and one that stops being so fetches its share.
    pub fn set_metered(&self, metered: bool) -> Result<()> {
        if metered && self.peer().placement.part == Part::Keeper {
            return Err(metered_keeper());
        }
        self.uplink().set_metered(metered);
        Ok(())
    }

    /// Changes the node's [download limit](crate::NodeBuilder::download_limit), or lifts it.
    pub fn set_download_limit(&self, bytes_per_hour: Option<u64>) -> Result<()> {
        if bytes_per_hour.is_some_and(|bytes| bytes < u64::MAX) && self.peer().placement.part == Part::Keeper {
            return Err(limited_keeper());
        }
        self.uplink().set_download_limit(bytes_per_hour);
        Ok(())
    }

    /// The large values that this node is writing, and how much of each has arrived.
    pub fn uploads(&self) -> Vec<Upload> {
        self.peer().large.uploads.list()
    }
}
