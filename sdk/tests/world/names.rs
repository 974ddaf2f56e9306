//! Who has a player's name, and what goes with it.

use amphora::{Area, Dismissal, Event, Events, NodeBuilder, Operator};

use crate::*;

const SAVE: &str = "/players/p0/save/game";

fn with_ticket(cluster: &Cluster, player: &str) -> NodeBuilder {
    cluster.builder().ticket(Operator::ticket(&cluster.token(), player, PATIENCE).unwrap())
}

async fn hears(events: &mut Events, event: Event) {
    while tokio::time::timeout(PATIENCE, events.next()).await.unwrap().unwrap() != event {}
}

#[tokio::test]
async fn a_name_that_an_invite_took_and_one_that_a_ticket_took_each_have_one_holder() {
    let cluster = start(layout(""), 1).await;
    is_refused(with_ticket(&cluster, "p0").join().await, "unauthenticated", "one holder");
    with_ticket(&cluster, "bob").join().await.unwrap();
    is_refused(cluster.builder().player("bob").join().await, "unauthenticated", "bob");

    // Shown on the device that has the name, a ticket proves that the two are one player.
    node(&cluster, 0).put(SAVE, "level 3").await.unwrap();
    node(&cluster, 0).reauthenticate(Operator::ticket(&cluster.token(), "p0", PATIENCE).unwrap()).await.unwrap();
    let phone = with_ticket(&cluster, "p0").join().await.unwrap();
    assert_eq!(read(&phone, SAVE, ReadMode::Safe).await.unwrap(), "level 3");
}

#[tokio::test]
async fn a_released_name_and_its_saves_go_once_to_whoever_has_the_invite_for_it() {
    let cluster = start(layout(""), 2).await;
    let (lost, operator) = (node(&cluster, 0), cluster.operator().await.unwrap());
    lost.put(SAVE, "level 9").await.unwrap();
    let mut events = lost.events();
    let invite = operator.release("p0").await.unwrap();
    hears(&mut events, Event::Dismissed(Dismissal::Released)).await;
    is_refused(cluster.builder().player("p0").join().await, "forbidden", "was released");
    assert!(Node::builder(&invite).player("eve").join().await.is_err());
    let ada = Node::builder(&invite).player("p0").join().await.unwrap();
    assert_eq!(read(&ada, SAVE, ReadMode::Safe).await.unwrap(), "level 9");
    assert!(Node::builder(&invite).player("p0").join().await.is_err());
}

#[tokio::test]
async fn a_node_is_told_of_its_ban_and_after_a_pardon_plays_on_under_a_name_that_is_still_its_own() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 2).await;
    let (ada, operator) = (node(&cluster, 0), cluster.operator().await.unwrap());
    ada.put(SAVE, "level 9").await.unwrap();
    let mut events = ada.events();
    operator.ban("p0").await.unwrap();
    hears(&mut events, Event::Dismissed(Dismissal::Banned)).await;
    assert_eq!((ada.status().dismissed, ada.status().connected), (Some(Dismissal::Banned), false));

    until("its group has dropped it", async || node(&cluster, 1).status().members == 1).await;
    is_refused(peer(&ada).session.refresh().await, "forbidden", "banned");
    cluster.kill(1).await;
    operator.unban("p0").await.unwrap();
    is_refused(cluster.builder().player("p0").join().await, "unauthenticated", "p0");
    hears(&mut events, Event::ContactRegained).await;
    settle(&cluster).await;
    ada.put("/back", "again").safe().await.unwrap();
    all_read(&cluster, "/back", Some("again")).await;
    assert_eq!(read(&ada, SAVE, ReadMode::Safe).await.unwrap(), "level 9");

    operator.node().erase_player("p0").await.unwrap();
    hears(&mut events, Event::Dismissed(Dismissal::Erased)).await;
}

#[tokio::test]
async fn a_command_on_a_player_who_does_not_exist_fails_and_names_the_one_that_was_meant() {
    let (cluster, folder) = (start(layout(""), 1).await, tempfile::tempdir().unwrap());
    let (operator, archive) = (cluster.operator().await.unwrap(), folder.path().join("ada.zip"));
    cluster.builder().player("adaline").join().await.unwrap();
    for typed in ["Adaline", "adalien"] {
        let outcomes = [
            operator.ban(typed).await,
            operator.unban(typed).await,
            operator.demote(typed).await,
            operator.release(typed).await.map(drop),
            operator.node().erase_player(typed).await,
            operator.node().export_player(typed, &archive).await,
        ];
        outcomes.into_iter().for_each(|outcome| is_refused(outcome, "bad_request", "did you mean \"adaline\"?"));
    }
    assert!(!archive.exists());
    is_refused(operator.ban_in_advance("Adaline").await, "bad_request", "did you mean \"adaline\"?");
    operator.ban_in_advance("mallory").await.unwrap();
    is_refused(cluster.builder().player("Mallory").join().await, "unauthenticated", "resembles \"mallory\"");
    is_refused(cluster.builder().player("mallory").join().await, "forbidden", "banned");
    operator.unban("mallory").await.unwrap();
    cluster.builder().player("mallory").join().await.unwrap();
}

#[tokio::test]
async fn an_erasure_leaves_what_a_literal_rule_has_given_to_the_studio() {
    let rules = "[[rule]]\nprefix = '/homes/{player}'\nwrite = 'player'\n[[rule]]\nprefix = '/homes/p0'\nwrite = 'studio'\n\
        [[rule]]\nprefix = '/homes/p0/till'\nguarded = true";
    let cluster = start(Layout { keeper: true, ..layout(rules) }, 2).await;
    let (operator, market) = (cluster.operator().await.unwrap(), ["/homes/p0/stall", "/homes/p0/till"]);
    for uri in market {
        operator.node().put(uri, "the studio's").safe().await.unwrap();
    }
    node(&cluster, 0).put("/players/p0/hat", "red").safe().await.unwrap();
    operator.node().erase_player("p0").await.unwrap();
    cluster.kill(0).await;
    settle(&cluster).await;
    all_read(&cluster, "/players/p0/hat", None).await;
    for uri in market {
        all_read(&cluster, uri, Some("the studio's")).await;
    }
}

#[tokio::test]
async fn lists_and_watches_leave_out_another_player_s_private_names() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 2).await;
    let (ada, bob, here) = (node(&cluster, 0), node(&cluster, 1), Area::around_me(5.0));
    let mut watches = [Mirror::of(bob.watch_prefix("/players/p0")).await, Mirror::of(bob.watch_area(here)).await];
    for uri in [SAVE, "/players/p0/hat"] {
        ada.put(uri, "x").at(500.0, 500.0).safe().await.unwrap();
    }
    for (viewer, count) in [(&ada, 2), (&bob, 1)] {
        for list in [viewer.list("/"), viewer.list("/players/p0"), viewer.list_area(here)] {
            assert_eq!(list.all().await.unwrap().len(), count);
        }
    }
    for watch in &mut watches {
        watch.comes_to(&[("/players/p0/hat", "x")]).await;
    }
    is_refused(bob.watch(SAVE).await.map(drop), "forbidden", "p0");
    is_refused(bob.transaction().check(SAVE).commit().await, "forbidden", "p0");
}

#[tokio::test]
async fn an_object_can_be_given_only_to_a_player_who_exists() {
    let cluster = start(layout(""), 2).await;
    let (ada, eve) = (node(&cluster, 0), node(&cluster, 1));
    ada.put("/guarded/chest", "10 iron").await.unwrap();
    is_refused(eve.put("/guarded/chest", "10 iron").owner("nobody").await, "bad_request", "no player \"nobody\"");
    ada.put("/guarded/chest", "9 iron").owner("p1").await.unwrap();
}
