//! The copies in groups and tiles follow the overlay, whatever notices are lost.

use amphora::testing::net::Lane;
use amphora::testing::proto::{NodeId, Shard, Space, VersionParts};
use amphora::testing::{Health, Machine};
use amphora::{Error, Tier};
use wire::request::Op;

use crate::*;

async fn record_at(writer: &Node, value: &str, x: f64) -> Record {
    let header = wire::Header { position: Some(Position::new(x, 1.0).into()), ..Default::default() };
    craft(writer, "/cart", value, header).await
}

/// A record's slots in the overlay, its group and the tile index.
fn places(node: &Node, record: &Record) -> [Shard; 3] {
    peer(node).session.world().places(record).try_into().unwrap()
}

async fn send(from: &Node, to: NodeId, shard: Shard, op: Op) {
    peer(from)
        .asking
        .links
        .ask(to, Lane::Play, wire::Request { shards: vec![shard.to_wire(0)], op: Some(op) })
        .await
        .unwrap();
}

/// Gives a record to every holder of one shard, so that they see no difference among them.
async fn plant(from: &Node, shard: Shard, record: &Record) {
    for holder in peer(from).inspector().holders(shard) {
        send(from, holder, shard, Op::Put(wire::Put { record: Some(record.to_wire()), ..Default::default() })).await;
    }
}

#[test]
fn a_write_that_reached_one_tier_goes_on_to_the_other_when_its_writer_quits() {
    simulate(seed(), async {
        for reached in [0, 1] {
            let cluster = start(layout("replicas = 2"), 6).await;
            let shard = places(&node(&cluster, 0), &record_at(&node(&cluster, 0), "", 1.0).await)[reached];
            let holders = peer(&node(&cluster, 0)).inspector().holders(shard);
            let writer = (1..6).find(|player| !holders.contains(&peer(&node(&cluster, *player)).session.id())).unwrap();
            plant(&node(&cluster, writer), shard, &record_at(&node(&cluster, writer), "x", 1.0).await).await;
            cluster.leave(writer).await;
            settle(&cluster).await;
            for tier in [Tier::Group, Tier::Overlay] {
                assert!(node(&cluster, 0).get("/cart").only(tier).safe().await.unwrap().is_some(), "{tier:?}");
            }
        }
    });
}

#[test]
fn a_write_that_timed_out_after_it_reached_the_overlay_goes_on_to_its_group() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 1"), 4).await;
        let (ada, ids) = (node(&cluster, 0), |player| [cluster.id(player)]);
        let holder_in = |space: fn(&Name) -> Shard, uri: &str| {
            cluster.index_of(&peer(&ada).inspector().holders(space(&name(uri)))[0].to_string()).unwrap()
        };
        // The writer leads the group, so it holds no bucket. It is the only holder in the overlay.
        let uri = (0..).map(|n| format!("/{n}")).find(|uri| holders(&cluster, uri) == [0]).unwrap();
        let in_group = holder_in(|name| Shard::bucket(1, name), &uri);
        // Closed without a word, as when the process is frozen: nothing gets through, not even later.
        cluster.net.partition(&ids(0), &ids(in_group));
        let failed = ada.put(&uri, "x").safe().timeout(Duration::from_millis(200)).await;
        assert!(matches!(failed, Err(Error::OutcomeUnknown(_))), "{failed:?}");
        cluster.kill(in_group).await;
        until("the group has it", async || matches!(ada.get(&uri).only(Tier::Group).safe().await, Ok(Some(_)))).await;
    });
}

/// Gives the group versions that no holder in the overlay has seen, and those holders later ones that belong in no
/// group. There are so many that the slow audit cannot be what mends them.
async fn outdated_in_group(writer: &Node) -> Vec<Record> {
    let (world, mut outdated) = (peer(writer).session.world(), Vec::new());
    for uri in (0..90).map(|object| format!("/{object}")) {
        let old = craft(writer, &uri, "old", wire::Header::default()).await;
        let overlay_only = wire::Header { tiers: wire::Tiers::Overlay.into(), ..Default::default() };
        let [names, group] = world.places(&old).try_into().unwrap();
        plant(writer, names, &craft(writer, &uri, "new", overlay_only).await).await;
        plant(writer, group, &old).await;
        outdated.push(old);
    }
    outdated
}

#[test]
fn a_write_that_only_stand_ins_took_during_a_partition_leaves_its_group_when_they_hand_over() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 2"), 3).await;
        let ada = node(&cluster, 0);
        for old in outdated_in_group(&ada).await {
            let holders = holders(&cluster, &old.name().to_string());
            let stand_in = (0..3).find(|player| !holders.contains(player)).unwrap();
            push(&ada, &node(&cluster, stand_in), &old).await.unwrap();
        }
        settle(&cluster).await;
        assert!(ada.get("/0").only(Tier::Group).safe().await.unwrap().is_none());
    });
}

#[test]
fn a_write_that_is_replaced_while_it_is_pursued_leaves_the_group_that_it_reached() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 2"), 3).await;
        let ada = node(&cluster, 0);
        outdated_in_group(&ada).await.into_iter().for_each(|old| peer(&ada).serving.chores.pursue(old));
        settle(&cluster).await;
        assert!(ada.get("/0").only(Tier::Group).safe().await.unwrap().is_none());
    });
}

#[test]
fn a_write_that_reached_only_its_group_and_has_been_replaced_leaves_it_after_its_writer_dies() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 2"), 6).await;
        outdated_in_group(&node(&cluster, 5)).await;
        cluster.kill(5).await;
        settle(&cluster).await;
        assert!(node(&cluster, 0).get("/0").only(Tier::Group).safe().await.unwrap().is_none());
    });
}

#[test]
fn a_leaving_holder_that_missed_an_eviction_cannot_hand_the_old_copy_back() {
    simulate(seed(), async {
        let cluster = start(layout(""), 2).await;
        let (leaver, holder) = (node(&cluster, 0), node(&cluster, 1));
        let (old, new) = (record_at(&leaver, "west", 1.0).await, record_at(&leaver, "east", 999.0).await);
        let handed_over = wire::Put { record: Some(old.header_only().to_wire()), repair: true, ..Default::default() };
        for op in [Op::Evict(new.header_only().to_wire()), Op::Put(handed_over)] {
            send(&leaver, peer(&holder).session.id(), places(&leaver, &old)[2], op).await;
        }
        assert!(peer(&holder).inspector().holdings().await.unwrap().is_empty());
    });
}

#[test]
fn a_change_in_a_group_finds_copies_that_it_or_its_tiles_lack_or_have_kept_too_long() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let ada = node(&cluster, 1);
        // So many that the slow audit cannot be what mends them.
        for object in 0..90 {
            let at = |x| wire::Header { position: Some(Position::new(x, 1.0).into()), ..Default::default() };
            let uri = format!("/{object}");
            let (old, new) = (craft(&ada, &uri, "west", at(1.0)).await, craft(&ada, &uri, "east", at(999.0)).await);
            let [names, group, tile] = places(&ada, &new);
            let planted = match object % 3 {
                0 => vec![(names, &new), (tile, &new)],
                1 => vec![(names, &new), (group, &new)],
                _ => vec![(names, &new), (group, &new), (tile, &new), (places(&ada, &old)[2], &old)],
            };
            for (shard, record) in planted {
                plant(&ada, shard, record).await;
            }
        }
        cluster.join(Position::new(500.0, 500.0)).await.unwrap();
        settle(&cluster).await;
        let holdings = peer(&ada).inspector().holdings().await.unwrap();
        assert_eq!(holdings.iter().filter(|holding| holding.shard.space == Space::Tiles).count(), 90);
    });
}

#[test]
fn a_write_that_reached_only_its_tile_is_dropped_and_hides_no_earlier_version() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let ada = node(&cluster, 1);
        let ago = async |uri, x, seconds| {
            let version =
                Version::new(peer(&ada).session.now() - Duration::from_secs(seconds), peer(&ada).session.id().short());
            let (version, position) = (Some(version.into()), Some(Position::new(x, 1.0).into()));
            craft(&ada, uri, "x", wire::Header { version, position, ..Default::default() }).await
        };
        let whole = ago("/cart", 1.0, 50).await;
        for shard in places(&ada, &whole) {
            plant(&ada, shard, &whole).await;
        }
        for lost in [ago("/cart", 30.0, 40).await, ago("/ghost", 1.0, 40).await] {
            plant(&ada, places(&ada, &lost)[2], &lost.header_only()).await;
        }
        cluster.join(Position::new(500.0, 500.0)).await.unwrap();
        settle(&cluster).await;
        let found = ada.list_area(amphora::Area::around(1.0, 1.0, 5.0)).await.unwrap().objects;
        assert_eq!(found.iter().map(|info| info.version()).collect::<Vec<_>>(), [whole.version()]);
    });
}

#[test]
fn a_copy_for_a_group_that_has_gone_is_refiled_however_long_it_takes_to_store() {
    simulate(seed(), async {
        let cluster = start(Layout { disk: true, ..layout("") }, 1).await;
        let (ada, disk) = (node(&cluster, 0), cluster.disk(Machine::Player(0)));
        let (record, own) = (record_at(&ada, "x", 1.0).await, ada.status().group.unwrap());
        let put = Op::Put(wire::Put { record: Some(record.to_wire()), ..Default::default() });
        // Longer than repair takes to hear of a misfiled copy.
        disk.set(Health::Slow(Duration::from_millis(1500)));
        send(&ada, peer(&ada).session.id(), Shard::bucket(own + 1, record.name()), put).await;
        disk.set(Health::Sound);
        until("it is filed under its own group alone", async || {
            let held = peer(&ada).inspector().holdings().await.unwrap();
            held.iter().filter_map(|held| held.shard.space.group()).eq([own])
        })
        .await;
    });
}
