//! One TCP connection: cutting its bytes into packets, and writing the answers.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::link::Link;
use super::packet::{self, Interest, PACKET_BYTES, Packet};
use super::router::Router;
use super::tlv::{Malformed, encode, encode_integer, kind};

/// Interests that are being answered. Further ones wait in the socket.
const PENDING: usize = 128;
/// Packets that go in one write.
const BATCH: usize = 8;
/// A connection that takes longer over one write is closed.
const WRITING: Duration = Duration::from_secs(10);

/// When a connection last sent a packet.
pub(super) type Heard = Mutex<Option<Instant>>;

fn invalid(why: Malformed) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a packet is malformed: {why}"))
}

/// Serves a connection until it ends or misbehaves.
pub(super) async fn serve(mut stream: TcpStream, router: Arc<Router>, heard: Arc<Heard>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let ((reader, writer), (link, packets)) = (stream.split(), Link::new());
    let (link, (end, ended)) = (Arc::new(link), oneshot::channel());
    let read = async {
        read(reader, router, link, &heard).await?;
        let _ = end.send(());
        Ok(())
    };
    tokio::try_join!(read, write(writer, packets, ended)).map(drop)
}

async fn read(mut reader: ReadHalf<'_>, router: Arc<Router>, link: Arc<Link>, heard: &Heard) -> io::Result<()> {
    let (mut buffer, mut pending) = (Vec::with_capacity(2 * PACKET_BYTES), JoinSet::new());
    while reader.read_buf(&mut buffer).await? > 0 {
        let mut rest = &buffer[..];
        while let Some((bytes, after)) =
            packet::length(rest).map_err(invalid)?.and_then(|length| rest.split_at_checked(length))
        {
            (rest, *heard.lock()) = (after, Some(Instant::now()));
            match Packet::decode(bytes).map_err(invalid)? {
                Packet::Interest(interest, token) => {
                    if pending.len() == PENDING {
                        pending.join_next().await;
                    }
                    pending.spawn(answer(router.clone(), link.clone(), interest, token));
                }
                Packet::Data(data) => link.receive(&data.name, Some(&data)),
                Packet::Nack(interest) => link.receive(&interest.name, None),
                Packet::Idle => {}
            }
        }
        let taken = buffer.len() - rest.len();
        buffer.drain(..taken);
    }
    // A program may close its half as soon as it has asked.
    while pending.join_next().await.is_some() {}
    Ok(())
}

async fn answer(router: Arc<Router>, link: Arc<Link>, interest: Interest, token: Option<Vec<u8>>) {
    let (packet, nack) = match router.answer(&interest, &link).await {
        Ok(data) => (data, None),
        Err(reason) => {
            (interest.encoded, Some(encode(kind::NACK, &[&encode_integer(kind::NACK_REASON, reason as u64)])))
        }
    };
    let fields = [token.map(|token| encode(kind::PIT_TOKEN, &[&token])), nack].map(Option::unwrap_or_default).concat();
    let linked = || encode(kind::LINK_PACKET, &[&fields, &encode(kind::FRAGMENT, &[&packet])]);
    let linked = (!fields.is_empty()).then(linked);
    let packet = linked.unwrap_or(packet);
    // A forwarder would close its connection at anything larger, as the Nack of the largest Interest is.
    if packet.len() <= PACKET_BYTES {
        link.send(packet).await;
    }
}

async fn write(
    mut writer: WriteHalf<'_>,
    mut packets: mpsc::Receiver<Vec<u8>>,
    ended: oneshot::Receiver<()>,
) -> io::Result<()> {
    let (mut batch, mut ended) = (Vec::new(), ended.fuse());
    loop {
        tokio::select! {
            count = packets.recv_many(&mut batch, BATCH) => {
                if count == 0 {
                    return Ok(());
                }
                tokio::time::timeout(WRITING, writer.write_all(&batch.concat())).await??;
                batch.clear();
            }
            _ = &mut ended => packets.close(),
        }
    }
}
