//! Transactions, owners and locks.

use amphora::Error;
use amphora::testing::proto::{Refusals, VersionParts};

use crate::*;

const SAVE: &str = "/players/ada/save/game";
const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn of_two_players_who_take_one_item_at_once_one_gets_it() {
    let cluster = start(layout(""), 2).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    for round in 0..20 {
        let sword = ada.put("/guarded/sword", "on the ground").await.unwrap().version;
        let take = |node: &Node, bag: &str| {
            node.transaction()
                .put_if("/guarded/sword", sword, "taken")
                .create(format!("/guarded/{round}/{bag}"), "sword")
                .commit()
        };
        let (won, lost) = match tokio::join!(take(&ada, "ada"), take(&bob, "bob")) {
            (Ok(won), Err(lost)) | (Err(lost), Ok(won)) => (won, lost),
            both => panic!("{both:?}"),
        };
        assert!(
            matches!(lost, Error::Conflict { name, current, .. } if current == won.version(&name) && current.is_some())
        );
        let bags = [
            read(&ada, &format!("/guarded/{round}/ada"), ReadMode::Safe).await,
            read(&ada, &format!("/guarded/{round}/bob"), ReadMode::Safe).await,
        ];
        assert_eq!(bags.iter().flatten().count(), 1);
    }
}

#[tokio::test]
async fn a_condition_on_the_first_version_fails_after_a_b_a_and_after_a_deletion() {
    let cluster = start(layout(""), 1).await;
    let (ada, uri) = (node(&cluster, 0), "/guarded/a");
    let first = ada.put(uri, "A").if_absent().await.unwrap().version;
    ada.put(uri, "B").if_version(first).await.unwrap();
    let again = ada.put(uri, "A").await.unwrap().version;
    assert_eq!(ada.put(uri, "C").if_version(first).await, Err(Error::conflict(name(uri), Some(again))));
    ada.delete(uri).if_version(again).await.unwrap();
    assert!(ada.put(uri, "A").if_absent().await.unwrap().version > again);
    assert!(matches!(ada.delete(uri).if_version(again).await, Err(Error::Conflict { .. })));
}

#[tokio::test]
async fn a_second_device_takes_over_the_lock_and_the_first_is_fenced_out() {
    let cluster = Cluster::start(layout("admission = 'ticket'")).await.unwrap();
    let device = async || {
        cluster
            .builder()
            .ticket(amphora::Operator::ticket(&cluster.token(), "ada", HOUR).unwrap())
            .join()
            .await
            .unwrap()
    };
    let (desk, phone) = (device().await, device().await);
    let mut old = desk.lock("/players/ada/save/lock", HOUR).await.unwrap();
    old.renew().await.unwrap();
    desk.transaction().holding(&old).put(SAVE, "level 2").commit().await.unwrap();
    assert!(matches!(phone.lock(old.name(), HOUR).await, Err(Error::Conflict { .. })));

    let new = phone.lock(old.name(), HOUR).take_over().await.unwrap();
    assert!(matches!(desk.transaction().holding(&old).put(SAVE, "stale").commit().await, Err(Error::Conflict { .. })));
    assert!(matches!(old.renew().await, Err(Error::Conflict { .. })));
    assert_eq!(read(&phone, SAVE, ReadMode::Safe).await.unwrap(), "level 2");
    phone.transaction().holding(&new).put(SAVE, "level 3").commit().await.unwrap();
    new.release().await.unwrap();
    desk.lock(old.name(), HOUR).await.unwrap();
}

#[tokio::test]
async fn the_lock_of_a_player_who_crashes_expires_and_the_next_gets_it() {
    let cluster = start(layout(""), 2).await;
    let (bob, ttl) = (node(&cluster, 0), Duration::from_secs(2));
    let held = node(&cluster, 1).lock("/guarded/door", ttl).await.unwrap().version();
    cluster.kill(1).await;
    let mut taken = None;
    until("it expires", async || bob.lock("/guarded/door", HOUR).await.map(|lock| taken = Some(lock)).is_ok()).await;
    assert!(taken.unwrap().version().time() >= held.time() + ttl - Duration::from_micros(1));
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_applies_once_and_is_spread_by_the_super_peer() {
    let cluster = start(layout(""), 3).await;
    let (bob, ada) = (node(&cluster, 0), node(&cluster, 1));
    let gold = ada.put("/guarded/gold", "10").await.unwrap().version;
    let pay = |amount: &'static str| ada.transaction().put_if("/guarded/gold", gold, amount).id("purchase-1");
    cluster.net.cut(&cluster.member_ids(0)[0], &cluster.id(1));
    assert!(pay("7").timeout(Duration::from_millis(300)).commit().await.unwrap_err().may_have_changed());
    until("the holders have it though its writer has no record", async || {
        read(&bob, "/guarded/gold", ReadMode::Fast).await.unwrap() == "7"
    })
    .await;

    cluster.net.heal();
    let repeated = pay("7").commit().await.unwrap();
    assert_eq!(
        repeated.version("/guarded/gold"),
        Some(bob.get("/guarded/gold").safe().await.unwrap().unwrap().version())
    );
    assert!(pay("4").commit().await.unwrap_err().to_string().contains("different transaction"));
}

#[tokio::test]
async fn a_load_that_fails_is_an_error_and_never_not_found() {
    let cluster = start(layout(""), 1).await;
    node(&cluster, 0).put("/players/p0/save/game", "level 9").await.unwrap();
    // Its only holder's memory goes, so that the directory alone has the save.
    cluster.leave(0).await;
    let ada = cluster.restart(0).await.unwrap();
    cluster.net.isolate(&cluster.member_ids(0)[0]);
    for mode in MODES {
        assert!(
            matches!(
                ada.get("/players/p0/save/game").mode(mode).timeout(Duration::from_millis(500)).await,
                Err(Error::Unavailable(_))
            ),
            "{mode:?}"
        );
    }
    cluster.net.heal();
    all_read(&cluster, "/players/p0/save/game", Some("level 9")).await;
}

#[tokio::test]
async fn only_an_owner_changes_or_gives_away_an_object() {
    let cluster = start(layout(""), 2).await;
    let (ada, bob, uri) = (node(&cluster, 0), node(&cluster, 1), "/guarded/horse");
    ada.put(uri, "foal").owner("p0").await.unwrap();
    ada.put(uri, "mare").await.unwrap();
    for theft in [bob.put(uri, "x").await, bob.put(uri, "x").owner("p1").await, bob.delete(uri).await] {
        assert!(matches!(theft, Err(Error::Forbidden(why)) if why.contains("belongs to player \"p0\"")));
    }
    ada.put(uri, "gift").owner("p1").await.unwrap();
    assert!(matches!(ada.delete(uri).await, Err(Error::Forbidden(_))));
    bob.put(uri, "free").owner("").await.unwrap();
    assert_eq!(ada.get(uri).safe().await.unwrap().unwrap().info().owner(), None);
}

#[tokio::test]
async fn a_transaction_applies_whole_or_not_at_all_and_keeps_to_its_limits() {
    let cluster = start(layout(""), 1).await;
    let ada = node(&cluster, 0);
    let many = |count, size| {
        (0..count)
            .fold(ada.transaction(), |transaction, index| transaction.put(format!("/guarded/{index}"), vec![0; size]))
    };
    let refused = [
        (many(1, 1).check("/guarded/absent"), "conflict"),
        (many(1, 1).put("/plain", ""), "not_guarded"),
        (many(1, 1).put("/players/bob/save/a", ""), "forbidden"),
        (many(1, 1).delete("/guarded/0"), "bad_request"),
        (many(0, 0), "bad_request"),
        (many(65, 1), "too_large"),
        (many(17, 16 << 10), "too_large"),
    ];
    for (transaction, code) in refused {
        assert_eq!(transaction.commit().await.unwrap_err().code(), code);
        assert_eq!(read(&ada, "/guarded/0", ReadMode::Safe).await, None);
    }
    assert_eq!(many(64, 4 << 10).commit().await.unwrap().versions.len(), 64);
}

#[tokio::test]
async fn concurrent_updates_all_count_and_concurrent_transactions_share_entries() {
    let cluster = start(Layout { snapshot_every: Some(100), ..layout("") }, 3).await;
    let nodes = cluster.live();
    futures::future::try_join_all(
        (0..600).map(|turn| nodes[turn % 3].1.put(format!("/guarded/{turn}"), "x").into_future()),
    )
    .await
    .unwrap();
    assert_eq!(cluster.compacted(0), None, "600 transactions took fewer than 100 entries");

    nodes[0].1.put("/guarded/count", vec![0]).at(3.0, 4.0).await.unwrap();
    let add = |turn: usize| nodes[turn % 3].1.update("/guarded/count", |count| Some(vec![count?.value()[0] + 1]));
    futures::future::try_join_all((0..24).map(add)).await.unwrap();
    let count = nodes[0].1.get("/guarded/count").safe().await.unwrap().unwrap();
    assert_eq!((count.value()[0], count.info().position()), (24, Some(Position::new(3.0, 4.0))));
}

#[tokio::test]
async fn a_lock_whose_renewal_applied_unconfirmed_is_still_its_holder_s() {
    let cluster = start(layout(""), 2).await;
    let (ada, bob) = (node(&cluster, 1), node(&cluster, 0));
    let mut lock = ada.lock("/guarded/lock", HOUR).await.unwrap();
    let first = lock.version();
    cluster.net.cut(&cluster.member_ids(0)[0], &cluster.id(1));
    let applied = until("the renewal has applied", async || {
        bob.get("/guarded/lock").safe().await.unwrap().unwrap().version() != first
    });
    tokio::select! { _ = lock.renew() => panic!("no reply can have come"), () = applied => {} }
    cluster.net.heal();
    lock.renew().await.unwrap();
    lock.release().await.unwrap();
}
