//! The NDN face, over real TCP. `.ci/ndn.sh` has it talk to libraries that we did not write.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use amphora::{LocalWorld, Name, Node};
use amphora_gateway::NdnFace;
use ed25519_dalek::{Signer, SigningKey};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const CAN_BE_PREFIX: &[u8] = &[33, 0];
const FRESH_PREFIX: &[u8] = &[33, 0, 18, 0];
const ED25519: &[u8] = &[27, 1, 5];

fn tlv(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    let length = if value.len() < 253 {
        vec![value.len() as u8]
    } else {
        [&[253][..], &(value.len() as u16).to_be_bytes()].concat()
    };
    [&[kind][..], &length, &value].concat()
}

/// The type and the value of each element.
fn split(mut bytes: &[u8]) -> Vec<(usize, &[u8])> {
    let number = |bytes: &mut &[u8]| {
        let (number, rest) = match *bytes {
            [253, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]).into(), rest),
            [first, rest @ ..] => (usize::from(*first), rest),
            [] => panic!("an element is cut short"),
        };
        *bytes = rest;
        number
    };
    let next = || {
        (!bytes.is_empty())
            .then(|| (number(&mut bytes), number(&mut bytes)))
            .map(|(kind, length)| (kind, bytes.split_off(..length).unwrap()))
    };
    std::iter::from_fn(next).collect()
}

/// The value at a path of types.
fn dig<'a>(bytes: &'a [u8], path: &[usize]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, wanted| {
        split(bytes).into_iter().find(|(kind, _)| kind == wanted).map(|(_, value)| value)
    })
}

fn name(uri: &str) -> Vec<u8> {
    dig(&uri.parse::<Name>().unwrap().to_tlv(), &[7]).unwrap().to_vec()
}

fn interest(name: &[u8], rest: &[u8]) -> Vec<u8> {
    tlv(5, &[&tlv(7, &[name]), rest])
}

/// The name of another segment, given the Data of the first.
fn segment(first: &[u8], index: u8) -> Vec<u8> {
    let name = dig(first, &[6, 7]).unwrap();
    [&name[..name.len() - 1], &[index]].concat()
}

/// The code that an application's Nack gives.
fn nack(data: &[u8]) -> Option<&str> {
    dig(data, &[6, 20, 24]).filter(|kind| *kind == [3])?;
    str::from_utf8(dig(data, &[6, 21])?).unwrap().split(':').next()
}

struct Site {
    node: Node,
    address: std::net::SocketAddr,
    _world: LocalWorld,
}

fn key(secret: u8) -> SigningKey {
    SigningKey::from_bytes(&[secret; 32])
}

async fn serve(node: &Node, prefix: Option<&str>) -> std::net::SocketAddr {
    let face = NdnFace::bind("127.0.0.1:0", prefix.map(|prefix| prefix.parse().unwrap())).await.unwrap();
    let (address, trusted) = (face.address(), hex::encode(key(1).verifying_key().as_bytes()));
    tokio::spawn(face.trust(trusted.as_bytes()).unwrap().serve(node.clone(), std::future::pending()));
    address
}

impl Site {
    async fn start(prefix: Option<&str>) -> (Self, Client) {
        let world = LocalWorld::start().await.unwrap();
        let node = world.node().player("ada").data(world.path().join("ada")).allow_offline(true).join().await.unwrap();
        let address = serve(&node, prefix).await;
        (Self { node, address, _world: world }, Client::to(address).await)
    }
}

struct Client(TcpStream);

impl Client {
    async fn to(address: std::net::SocketAddr) -> Self {
        Self(TcpStream::connect(address).await.unwrap())
    }

    /// None once the face has closed the connection.
    async fn next(&mut self) -> Option<Vec<u8>> {
        let read = async {
            let (kind, first) = (self.0.read_u8().await?, self.0.read_u8().await?);
            let mut value = vec![0; if first == 253 { self.0.read_u16().await?.into() } else { usize::from(first) }];
            self.0.read_exact(&mut value).await.map(|_| tlv(kind, &[&value]))
        };
        tokio::time::timeout(Duration::from_secs(40), read).await.unwrap().ok()
    }

    async fn send(&mut self, packet: &[u8]) -> Vec<u8> {
        self.0.write_all(packet).await.unwrap();
        self.next().await.unwrap()
    }

    async fn ask(&mut self, name: &[u8], flags: &[u8]) -> Vec<u8> {
        self.send(&interest(name, flags)).await
    }

    async fn command(&mut self, verb: &str, key: &SigningKey, object: &str) -> Vec<u8> {
        let mut challenge = self.ask(&name("/world/32=amphora/challenge"), &[]).await;
        // An insertion that has ended may have left Interests behind.
        while challenge[0] == 5 {
            challenge = self.next().await.unwrap();
        }
        let named =
            [name(&format!("/world/32=amphora/{verb}")), tlv(8, &[dig(&challenge, &[6, 21]).unwrap()])].concat();
        let path = if verb == "insert" { tlv(7, &[&name("/producer/v=1")]) } else { Vec::new() };
        let signed = [tlv(36, &[&tlv(7, &[&name(object)]), &path]), tlv(44, &[ED25519])].concat();
        let tail = [&signed[..], &tlv(46, &[&key.sign(&[&named[..], &signed].concat()).to_bytes()])].concat();
        interest(&[named, tlv(2, &[&Sha256::digest(&tail)])].concat(), &tail)
    }

    /// Gives a command, answers the face's Interests by `produce`, and returns the status that it ends with.
    async fn order(&mut self, command: &[u8], produce: impl Fn(&[u8]) -> Vec<u8>) -> (u16, String) {
        self.0.write_all(command).await.unwrap();
        loop {
            let packet = self.next().await.unwrap();
            if let Some(asked) = dig(&packet, &[5, 7]) {
                self.0.write_all(&produce(asked)).await.unwrap();
                continue;
            }
            let field = |kind| dig(&packet, &[6, 21, 101, kind]).unwrap();
            match field(102).iter().fold(0, |code, byte| code << 8 | u16::from(*byte)) {
                202 => self.0.write_all(&tlv(5, &[field(104)])).await.unwrap(),
                code => return (code, String::from_utf8(field(103).to_vec()).unwrap()),
            }
        }
    }
}

/// A segment that has its own number, and says that the third is the last only if it is that.
fn produce(key: &SigningKey, asked: &[u8]) -> Vec<u8> {
    produce_with(key, asked, |index| (index == 2).then_some(2))
}

fn produce_with(key: &SigningKey, asked: &[u8], last: fn(u8) -> Option<u8>) -> Vec<u8> {
    let index = asked[asked.len() - 1];
    let meta = last(index).map(|last| tlv(20, &[&tlv(26, &[&[50, 1, last]])])).unwrap_or_default();
    let covered = [tlv(7, &[asked]), meta, tlv(21, &[&[index; 8000]]), tlv(22, &[ED25519])].concat();
    tlv(6, &[&covered, &tlv(23, &[&key.sign(&covered).to_bytes()])])
}

#[tokio::test(flavor = "multi_thread")]
async fn segments_fit_a_packet_under_any_name_and_a_version_keeps_its_bytes() {
    for length in [0, 156, 157, 1016] {
        let (uri, value) = (
            if length == 0 { "/players/ada/map".into() } else { format!("/{}", "n".repeat(length)) },
            (0..300_000).map(|at| (at % 251) as u8).collect::<Vec<_>>(),
        );
        let (site, mut client) = Site::start(Some(&uri)).await;
        site.node.put(&uri, value.clone()).safe().await.unwrap();
        let (first, mut fetched) = (client.ask(&name(&uri), FRESH_PREFIX).await, Vec::new());
        for index in 0..=dig(&first, &[6, 20, 26, 50]).unwrap()[0] {
            let data = client.ask(&segment(&first, index), &[]).await;
            assert!(data.len() <= 8800 - 64 && dig(&data, &[6, 20, 25]).is_some());
            fetched.extend_from_slice(dig(&data, &[6, 21]).unwrap());
        }
        assert!(fetched == value, "under a name of {length}");
        assert_eq!(nack(&client.ask(&segment(&first, 200), &[]).await), Some("not_found"));

        let mut afresh = Client::to(serve(&site.node, Some(&uri)).await).await;
        assert_eq!(afresh.ask(&segment(&first, 0), &[]).await, first);
        site.node.put(&uri, "later").safe().await.unwrap();
        assert_eq!(dig(&client.ask(&name(&uri), FRESH_PREFIX).await, &[6, 21]), Some(&b"later"[..]));
        assert_eq!(client.ask(&segment(&first, 0), &[]).await, first);
        let mut too_late = Client::to(serve(&site.node, Some(&uri)).await).await;
        assert_eq!(nack(&too_late.ask(&segment(&first, 0), &[]).await), Some("not_found"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_private_absent_or_outside_the_prefix_is_not_served() {
    let (site, mut client) = Site::start(None).await;
    site.node.put("/players/ada/save", "a secret").safe().await.unwrap();
    site.node.put("/motd", "hello").safe().await.unwrap();
    let refusals = [
        ("/players/ada/save", FRESH_PREFIX, "forbidden"),
        ("/players/ada/save/32=metadata", FRESH_PREFIX, "forbidden"),
        ("/absent", CAN_BE_PREFIX, "not_found"),
        ("/motd", &[], "bad_request"),
    ];
    for (uri, flags, code) in refusals {
        assert_eq!(nack(&client.ask(&name(uri), flags).await), Some(code), "{uri}");
    }
    let (mut narrow, asked) =
        (Client::to(serve(&site.node, Some("/world")).await).await, interest(&name("/motd"), CAN_BE_PREFIX));
    let reply = narrow.send(&tlv(100, &[&tlv(98, &[b"token"]), &tlv(80, &[&asked])])).await;
    let fields = [&[100, 98][..], &[100, 800, 801], &[100, 80]].map(|path| dig(&reply, path).unwrap());
    assert_eq!(fields, [&b"token"[..], &[150], &asked]);
    let everywhere = NdnFace::bind("0.0.0.0:0", None).await.err().unwrap();
    assert!(everywhere.to_string().contains("--ndn-prefix"), "{everywhere}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_or_oversized_packet_closes_its_connection_alone_and_a_burst_is_all_answered() {
    let (site, mut client) = Site::start(None).await;
    site.node.put("/motd", "hello").safe().await.unwrap();
    for bad in [&b"GET / HTTP/1.1\r\n"[..], &[5, 253, 0x22, 0x60], &[5, 2, 7, 9], &[6, 0], &[100, 3, 83, 1, 2]] {
        let mut other = Client::to(site.address).await;
        other.0.write_all(bad).await.unwrap();
        assert_eq!(other.next().await, None, "{bad:?}");
    }
    client.0.write_all(&interest(&name("/motd"), CAN_BE_PREFIX).repeat(1000)).await.unwrap();
    client.0.shutdown().await.unwrap();
    for _ in 0..1000 {
        assert_eq!(dig(&client.next().await.unwrap(), &[6, 21]), Some(&b"hello"[..]));
    }
    assert_eq!(client.next().await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_listed_key_commands_and_only_once_and_only_at_one_face() {
    let ((site, mut client), [ada, stranger]) = (Site::start(Some("/world")).await, [key(1), key(2)]);
    let stored = async || site.node.get("/world/map").safe().await.unwrap().map(|object| object.value().to_vec());
    for (signer, object, producer, code, cause) in [
        (&stranger, "/world/map", &stranger, 403, "--ndn-trust"),
        (&ada, "/elsewhere", &ada, 403, "not under /world"),
        (&ada, "/world/map", &stranger, 400, "not signed by the key"),
    ] {
        let command = client.command("insert", signer, object).await;
        let status = client.order(&command, |asked| produce(producer, asked)).await;
        assert!(status.0 == code && status.1.contains(cause), "{status:?}");
    }
    let (command, unrouted) = (client.command("insert", &ada, "/world/map").await, [253, 3, 32, 0]);
    let breaks_off = |asked: &[u8]| match asked[asked.len() - 1] {
        2 => tlv(100, &[&unrouted, &tlv(80, &[&interest(asked, &[])])]),
        _ => produce(&ada, asked),
    };
    assert!(client.order(&command, breaks_off).await.1.contains("segment 2 did not come"));
    let command = client.command("insert", &ada, "/world/map").await;
    assert!(
        client.order(&command, |asked| produce_with(&ada, asked, |index| Some(2 + index))).await.1.contains("disagree")
    );
    assert_eq!(stored().await, None);

    let (mut client, honest) = (Client::to(site.address).await, |asked: &[u8]| produce(&ada, asked));
    let insertion = client.command("insert", &ada, "/world/map").await;
    assert_eq!(client.order(&insertion, honest).await.0, 200);
    assert_eq!(stored().await, Some([[0; 8000], [1; 8000], [2; 8000]].concat()));
    let deletion = client.command("delete", &ada, "/world/map").await;
    assert_eq!([client.order(&deletion, honest).await.0, client.order(&insertion, honest).await.0], [200, 409]);
    assert_eq!(Client::to(serve(&site.node, Some("/world")).await).await.order(&insertion, honest).await.0, 401);
    assert_eq!(stored().await, None);
}
