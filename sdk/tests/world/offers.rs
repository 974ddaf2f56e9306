//! Trades between two players.

use amphora::Offer;
use amphora::testing::proto::NameKey;

use crate::*;

const SWORD: &str = "/guarded/sword";
const GOLD: &str = "/guarded/gold";
const MINUTE: Duration = Duration::from_secs(60);

async fn market(layout: Layout) -> (Cluster, [Node; 3]) {
    let cluster = start(layout, 3).await;
    let nodes = [0, 1, 2].map(|player| node(&cluster, player));
    nodes[0].put(SWORD, "sharp").owner("p0").await.unwrap();
    nodes[1].put(GOLD, "100").owner("p1").await.unwrap();
    (cluster, nodes)
}

async fn swap(maker: &Node, to: &str) -> Offer {
    maker.transaction().put(SWORD, "sharp").owner(to).put(GOLD, "100").owner("p0").offer(to, MINUTE).await.unwrap()
}

async fn owners(node: &Node) -> [String; 2] {
    let owner = async |item| node.get(item).safe().await.unwrap().unwrap().info().owner().unwrap().to_string();
    [owner(SWORD).await, owner(GOLD).await]
}

#[tokio::test]
async fn an_offer_commits_once_for_its_player_with_its_maker_and_the_leader_gone() {
    let (cluster, [ada, bob, eve]) = market(Layout { members: 3, ..layout("") }).await;
    let offer = swap(&ada, "p1").await;
    cluster.kill(0).await;
    let seen = eve.inspect_offer(format!(" \"{offer}\"\r\n")).unwrap();
    assert_eq!((&seen.from[..], &seen.to[..], &seen.writes), ("p0", "p1", &offer.writes));
    is_refused(eve.accept(&offer).await, "forbidden", "only player \"p1\"");
    let committed = bob.accept(&offer).id("first").await.unwrap();
    lose_the_leader(&cluster).await;
    assert_eq!(bob.accept(&offer).id("first").await.unwrap(), committed);
    is_refused(bob.accept(&offer).await, "forbidden", "already been accepted");
    assert_eq!(owners(&eve).await, ["p1", "p0"]);
}

#[tokio::test]
async fn an_offer_that_no_longer_stands_changes_nothing() {
    let (cluster, [ada, bob, eve]) = market(layout("")).await;
    let withdrawn = swap(&ada, "p1").await;
    is_refused(bob.withdraw(&withdrawn).await, "forbidden", "only player \"p0\"");
    ada.withdraw(&withdrawn).await.unwrap();
    cluster.kill_member(0).await;
    cluster.restart_member(0).await.unwrap();
    settle(&cluster).await;
    is_refused(bob.accept(&withdrawn).await, "forbidden", "withdrawn");

    let outdated = swap(&ada, "p1").await;
    bob.put(GOLD, "5").await.unwrap();
    is_refused(bob.accept(&outdated).await, "conflict", GOLD);
    // The gold is a third player's.
    is_refused(eve.accept(swap(&ada, "p2").await).await, "forbidden", GOLD);

    let late = swap(&ada, "p1").await;
    cluster.skip(2 * MINUTE);
    settle(&cluster).await;
    is_refused(bob.accept(&late).await, "forbidden", "expired");
    let banned = swap(&ada, "p1").await;
    cluster.operator().await.unwrap().ban("p0").await.unwrap();
    is_refused(bob.accept(&banned).await, "forbidden", "lapsed");
    assert_eq!(owners(&eve).await, ["p0", "p1"]);
}

#[tokio::test]
async fn an_offer_lends_nothing_but_its_own_writes() {
    let (_cluster, [ada, bob, _]) = market(layout("")).await;
    let text = swap(&ada, "p1").await.to_string();
    for at in (0..text.len()).step_by(7) {
        let changed = format!("{}{}{}", &text[..at], if &text[at..=at] == "A" { "w" } else { "A" }, &text[at + 1..]);
        is_refused(bob.accept(changed).await, "bad_request", "bad offer");
        is_refused(bob.inspect_offer(&text[..at]), "bad_request", "bad offer");
    }
    ada.put("/guarded/shield", "round").owner("p0").await.unwrap();
    let theft = wire::Write {
        name: name("/guarded/shield").key(),
        action: Some(wire::write::Action::Delete(wire::Empty {})),
        condition: None,
    };
    let offer =
        amphora::testing::proto::SignedOffer::parse(peer(&bob).session.endpoint.world_key(), &text).unwrap().encoded;
    let transaction = wire::Transaction { id: "theft".into(), writes: vec![theft], offer, ..Default::default() };
    let _ = peer(&bob).calls.guarded.commit(transaction, (std::time::Instant::now() + PATIENCE).into()).await;
    assert_eq!(read(&ada, "/guarded/shield", ReadMode::Safe).await.unwrap(), "round");
}

#[tokio::test]
async fn an_offer_moves_a_thing_between_two_private_saves() {
    let (_cluster, [ada, bob, eve]) = market(layout("")).await;
    let (hers, his) = ("/players/p0/save/bag", "/players/p1/save/gift");
    ada.put(hers, "a hat and a key").await.unwrap();
    let offer = ada.transaction().put(hers, "a key").create(his, "a hat").offer("p1", MINUTE).await.unwrap();
    let values: Vec<_> = bob.inspect_offer(&offer).unwrap().writes.into_iter().map(|write| write.value).collect();
    assert_eq!(values, [None, Some("a hat".into())]);
    bob.accept(&offer).await.unwrap();
    assert_eq!(read(&ada, hers, ReadMode::Safe).await.unwrap(), "a key");
    assert_eq!(read(&bob, his, ReadMode::Safe).await.unwrap(), "a hat");
    is_refused(eve.get(his).await, "forbidden", "p1");
}

#[tokio::test]
async fn an_offer_replaces_only_the_saves_that_the_accept_names_and_never_has_the_studio_role() {
    let ((cluster, [ada, bob, _]), bag) = (market(layout("")).await, "/players/p1/save/bag");
    let version = bob.put(bag, "100 coins").await.unwrap().version;
    let gift = || ada.transaction().put(SWORD, "sharp").owner("p1");
    let [theft, sale] = [gift().delete_if(bag, version), gift().put_if(bag, version, "90 coins")];
    let (theft, sale) = (theft.offer("p1", MINUTE).await.unwrap(), sale.offer("p1", MINUTE).await.unwrap());
    let probe = ada.transaction().put(bag, "").offer("p1", MINUTE).await.unwrap();
    assert!(probe.writes[0].if_absent && probe.writes[0].if_version.is_none(), "its maker learns nothing of the bag");
    is_refused(bob.accept(&theft).await, "forbidden", bag);
    is_refused(bob.accept(&sale).replacing("/players/p1/save").await, "forbidden", bag);

    let ticket = amphora::Operator::studio_ticket(&cluster.token(), "gm", MINUTE).unwrap();
    let master = cluster.builder().ticket(ticket).join().await.unwrap();
    let through_the_studio =
        async { master.accept(gift().delete_if(bag, version).offer("gm", MINUTE).await?).replacing(bag).await };
    is_refused(through_the_studio.await, "forbidden", "p1");
    let from_the_studio =
        async { ada.accept(master.transaction().delete_if(bag, version).offer("p0", MINUTE).await?).await };
    is_refused(from_the_studio.await, "forbidden", "p1");
    assert_eq!(read(&bob, bag, ReadMode::Safe).await.unwrap(), "100 coins");

    bob.accept(&sale).replacing(bag).await.unwrap();
    assert_eq!(read(&bob, bag, ReadMode::Safe).await.unwrap(), "90 coins");
}

#[tokio::test]
async fn an_offer_of_an_object_that_is_gone_does_not_make_it_again() {
    let (_cluster, [ada, bob, _]) = market(layout("")).await;
    let gift = async || ada.transaction().put(SWORD, "sharp").owner("p1").offer("p1", MINUTE).await;
    let earlier = gift().await.unwrap();
    ada.delete(SWORD).await.unwrap();
    is_refused(gift().await, "conflict", SWORD);
    is_refused(bob.accept(earlier).await, "conflict", SWORD);
}
