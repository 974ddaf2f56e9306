//! Bans, demotions and fresh tickets, and what they leave on the map.

use amphora::hooks::{self, Lie};
use amphora::testing::proto::VersionParts;
use amphora::{Event, Operator};

use crate::*;

const DAY: Duration = Duration::from_secs(24 * 3600);

#[tokio::test(flavor = "multi_thread")]
async fn a_write_right_after_a_ban_is_forbidden_whether_or_not_its_player_led_the_group() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 4).await;
    let operator = cluster.operator().await.unwrap();
    for player in [3, 0] {
        operator.ban(&format!("p{player}")).await.unwrap();
        let cheat = node(&cluster, player);
        let (fast, safe) = tokio::join!(cheat.put("/a", "x"), cheat.put("/b", "x").safe());
        [fast, safe].into_iter().for_each(|write| is_refused(write, "forbidden", "banned"));
    }
}

#[tokio::test]
async fn a_demoted_player_plays_on_without_the_role_and_only_a_later_ticket_gives_it_back() {
    let cluster = start(layout(""), 2).await;
    let (operator, ticket) =
        (cluster.operator().await.unwrap(), || Operator::studio_ticket(&cluster.token(), "ed", DAY).unwrap());
    let old = ticket();
    let ed = cluster.builder().ticket(&old).join().await.unwrap();
    ed.put("/studio/prices", "1").safe().await.unwrap();
    ed.put("/players/ed/save/game", "level 2").await.unwrap();
    let late = Version::new(peer(&ed).session.now() + Duration::from_secs(4), peer(&ed).session.id().short());
    let smuggled =
        craft(&ed, "/studio/prices", "0", wire::Header { version: Some(late.into()), ..Default::default() }).await;

    operator.demote("ed").await.unwrap();
    until("it has a player's certificate", async || !peer(&ed).session.certificate().role.is_studio()).await;
    is_refused(push(&node(&cluster, 0), &node(&cluster, 1), &smuggled).await, "unauthenticated", "studio role");
    is_refused(ed.put("/studio/prices", "0").await, "forbidden", "only the studio");
    ed.put("/players/ed/hat", "red").safe().await.unwrap();
    assert_eq!(read(&ed, "/players/ed/save/game", ReadMode::Safe).await.unwrap(), "level 2");
    all_read(&cluster, "/studio/prices", Some("1")).await;

    let again = cluster.builder().ticket(old).join().await.unwrap();
    is_refused(again.put("/studio/prices", "0").await, "forbidden", "only the studio");
    ed.reauthenticate(ticket()).await.unwrap();
    ed.put("/studio/prices", "2").safe().await.unwrap();
}

#[tokio::test]
async fn a_player_is_asked_for_a_fresh_ticket_and_gets_nowhere_without_one() {
    let cluster = start(Layout { keeper: true, ..layout("reauthenticate_after = 3600") }, 1).await;
    let key = cluster.token().parse::<OperatorToken>().unwrap().key;
    let ticket = |player: &str| {
        let now = peer(&node(&cluster, 0)).session.now();
        amphora_directory::Ticket { player: player.into(), role: wire::Role::Player, issued: Some(now) }
            .mint(&key, now + DAY)
            .unwrap()
    };
    let first = ticket("ada");
    let ada = node(&cluster, cluster.join_with(|builder| builder.player("ada").ticket(&first)).await.unwrap());
    let mut events = ada.events();
    assert!(!ada.status().needs_ticket);
    cluster.skip(Duration::from_secs(2800));
    tokio::time::timeout(PATIENCE, async { while events.next().await != Some(Event::TicketNeeded) {} }).await.unwrap();
    let due = peer(&ada).session.certificate().until;
    peer(&ada).session.renew().await.unwrap();
    assert_eq!(peer(&ada).session.certificate().until, due, "a renewal gains it no time");

    cluster.skip(Duration::from_secs(900));
    is_refused(ada.put("/a", "x").await, "unauthenticated", "reauthenticate_after");
    is_refused(peer(&ada).session.renew().await, "unauthenticated", "reauthenticate_after");
    is_refused(ada.reauthenticate(first).await, "unauthenticated", "older than");
    is_refused(ada.reauthenticate(ticket("bob")).await, "unauthenticated", "is for player \"bob\"");
    ada.reauthenticate(ticket("ada")).await.unwrap();
    settle(&cluster).await;
    ada.put("/a", "x").safe().await.unwrap();
    assert!(
        !ada.status().needs_ticket && !node(&cluster, 0).status().needs_ticket,
        "one with an invite has no ticket to show"
    );
    node(&cluster, 0).put("/b", "x").safe().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn bans_releases_and_rules_do_not_pile_up_on_the_map_and_hold_all_the_same() {
    let cluster = start(Layout { keeper: true, disk: true, ..layout("") }, 2).await;
    let (ada, operator) = (node(&cluster, 0), cluster.operator().await.unwrap());
    let map_bytes = || peer(operator.node()).session.world().encoded.len();
    ada.put("/event/0/prize", "from before the rule").safe().await.unwrap();
    let mut sizes = Vec::new();
    for round in 0..60 {
        operator.ban_in_advance(&format!("never seen {round}")).await.unwrap();
        if round % 10 == 0 {
            cluster.builder().player(format!("forgetful {round}")).join().await.unwrap().leave().await;
            operator.release(&format!("forgetful {round}")).await.unwrap();
        }
        operator
            .loosen_rules(&format!("[[rule]]\nprefix = '/event/{}'\nwrite = 'studio'", 59 - round).parse().unwrap())
            .await
            .unwrap();
        sizes.push(map_bytes());
    }
    operator.ban("p1").await.unwrap();
    cluster.kill(1).await;
    cluster.skip(91 * DAY);
    until("the map is pruned", async || {
        let session = &peer(operator.node()).session;
        session.refresh().await.is_ok() && session.world().revocations().count() == 0 && map_bytes() <= sizes[9]
    })
    .await;
    is_refused(cluster.restart(1).await, "forbidden", "banned");
    is_refused(cluster.builder().player("never seen 7").join().await, "forbidden", "banned");
    let newcomer = node(&cluster, cluster.join(Position::new(500.0, 500.0)).await.unwrap());
    assert_eq!(read(&newcomer, "/event/0/prize", ReadMode::Safe).await.unwrap(), "from before the rule");
    is_refused(newcomer.put("/event/0/prize", "x").await, "forbidden", "only the studio");
    assert!(operator.players().await.unwrap().iter().any(|report| report.player == "p1" && report.banned));
}

#[tokio::test]
async fn the_operator_sees_each_player_s_traffic_bytes_and_accusers() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 3).await;
    node(&cluster, 2).put("/hoard", noise(100_000)).safe().await.unwrap();
    node(&cluster, 2).put("/a", "true").safe().await.unwrap();
    cluster.leave(2).await;
    hooks::set_lie(&node(&cluster, 1), Some(Lie::Forge));
    let operator = cluster.operator().await.unwrap();
    until("all is reported", async || {
        read(&node(&cluster, 0), "/a", ReadMode::Safe).await;
        let [honest, forger, gone] = &operator.players().await.unwrap()[..] else { return false };
        let is_online = honest.nodes == 1 && honest.sent_per_second > 0 && honest.received_per_second > 0;
        is_online && forger.accused_by == ["p0"] && gone.nodes == 0 && (100_000..110_000).contains(&gone.stored_bytes)
    })
    .await;
}
