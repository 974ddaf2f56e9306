//! Three members of etcd, and the few messages of its gRPC API that a compare-and-swap needs.

use std::process::Command;
use std::time::Duration;

use amphora::Bytes;
use amphora::testing::net::{Channel, Tasks};
use amphora::testing::until;
use anyhow::{Result, ensure};
use prost::Message;

use crate::process::Process;

/// `target` for the revision at which a key last changed.
const MODIFIED: i32 = 2;

#[derive(Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(string, tag = "3")]
    key: String,
    #[prost(int64, optional, tag = "6")]
    revision: Option<i64>,
}

#[derive(Message)]
struct Put {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

#[derive(Message)]
struct Operation {
    #[prost(message, tag = "2")]
    put: Option<Put>,
}

#[derive(Message)]
struct Transaction {
    #[prost(message, tag = "1")]
    compare: Option<Compare>,
    #[prost(message, tag = "2")]
    success: Option<Operation>,
}

#[derive(Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member: u64,
    #[prost(int64, tag = "3")]
    revision: i64,
}

#[derive(Message)]
struct Committed {
    #[prost(message, required, tag = "1")]
    header: Header,
    #[prost(bool, tag = "2")]
    succeeded: bool,
}

#[derive(Message)]
struct Status {
    #[prost(message, required, tag = "1")]
    header: Header,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

pub(crate) struct Etcd {
    leader: Channel,
    tasks: Tasks,
    _members: Vec<Process>,
    _folder: tempfile::TempDir,
}

async fn call<Q: Message + 'static, R: Message + Default + 'static>(
    channel: &Channel,
    path: &'static str,
    request: Q,
) -> Result<R> {
    let (mut client, path) =
        (tonic::client::Grpc::new(channel.clone()), tonic::codegen::http::uri::PathAndQuery::from_static(path));
    client.ready().await?;
    let reply = tokio::time::timeout(
        Duration::from_secs(10),
        client.unary(tonic::Request::new(request), path, tonic_prost::ProstCodec::default()),
    );
    Ok(reply.await??.into_inner())
}

impl Etcd {
    pub(crate) async fn start() -> Result<Self> {
        let (ports, folder, tasks) = (super::free_ports::<6>()?, tempfile::tempdir()?, Tasks::new());
        let url = |index: usize| format!("http://127.0.0.1:{}", ports[index]);
        let cluster = (0..3).map(|member| format!("m{member}={}", url(3 + member))).collect::<Vec<_>>().join(",");
        let member = |member: usize| {
            let mut command = Command::new("etcd");
            command
                .args(["--name", &format!("m{member}"), "--initial-cluster", &cluster, "--data-dir"])
                .arg(folder.path().join(format!("m{member}")));
            command.args(["--listen-client-urls", &url(member), "--advertise-client-urls", &url(member)]);
            super::serve(command.args([
                "--listen-peer-urls",
                &url(3 + member),
                "--initial-advertise-peer-urls",
                &url(3 + member),
            ]))
        };
        let members = (0..3).map(member).collect::<Result<_>>()?;
        let find_leader = async || {
            for port in &ports[..3] {
                let stream = tokio::net::TcpStream::connect(("127.0.0.1", *port)).await?;
                stream.set_nodelay(true)?;
                let channel = Channel::over(stream, &tasks).await?;
                let status: Status = call(&channel, "/etcdserverpb.Maintenance/Status", ()).await?;
                if status.leader == status.header.member {
                    return Ok(channel);
                }
            }
            anyhow::bail!("etcd elected no leader")
        };
        let leader = until(Duration::from_secs(30), async || find_leader().await.map_err(|error| error.to_string()))
            .await
            .map_err(anyhow::Error::msg)?;
        Ok(Self { leader, tasks, _members: members, _folder: folder })
    }

    /// Writes a key that is at `revision`, or absent for 0. Returns its new revision.
    pub(crate) async fn swap(&self, key: &str, revision: i64, value: Bytes) -> Result<i64> {
        let compare = Some(Compare { target: MODIFIED, key: key.into(), revision: Some(revision) });
        let transaction =
            Transaction { compare, success: Some(Operation { put: Some(Put { key: key.into(), value }) }) };
        let committed: Committed = call(&self.leader, "/etcdserverpb.KV/Txn", transaction).await?;
        ensure!(committed.succeeded, "etcd refused a compare-and-swap");
        Ok(committed.header.revision)
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}
