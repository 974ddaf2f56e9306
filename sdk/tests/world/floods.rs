//! What a stranger, and then a player, can make the directory and the holders do.

use amphora::Error;
use amphora::testing::net::{Lane, within};
use amphora::testing::proto::NameKey;
use futures::future::join_all;
use wire::directory_client::DirectoryClient;

use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_s_connection_closes_after_a_few_kilobytes_and_its_enrolments_have_a_rate() {
    let (cluster, tasks) = (start(layout(""), 1).await, Tasks::new());
    let (stranger, _owner) = (stranger(&cluster, &Keypair::generate(), &tasks).await, tasks.guard());
    let member = peer(&node(&cluster, 0)).session.world().members[0].clone();
    stranger.learn(&member);
    let enrol = async |ticket: usize| {
        let mut directory = DirectoryClient::new(stranger.channel(member.id, Lane::Play).await?);
        within(PATIENCE, directory.enrol(wire::EnrolRequest { ticket: "x".repeat(ticket), ..Default::default() })).await
    };
    is_refused(enrol(4096).await, "unauthenticated", "bad ticket");
    assert!(!matches!(enrol(3 << 20).await, Err(Error::Unauthenticated(_))), "it was never decoded");
    until("it is shown the door", async || {
        let was_connected = stranger.is_connected(member.id);
        !was_connected || enrol(7000).await.is_ok()
    })
    .await;
    until("it is told to slow down", async || {
        matches!(enrol(0).await, Err(Error::RateLimited(why)) if why.contains("enrolments")) || {
            join_all((0..20).map(|_| enrol(0))).await.iter().any(|reply| matches!(reply, Err(Error::RateLimited(_))))
        }
    })
    .await;
    cluster.join(Position::new(1.0, 1.0)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_player_past_the_read_rate_is_refused_by_holders_and_the_directory_and_nobody_else_is() {
    let cluster = start(layout("read_rate = 20"), 3).await;
    let (ada, hog) = (node(&cluster, 0), node(&cluster, 1));
    for uri in ["/plain", "/guarded/a"] {
        ada.put(uri, "x").safe().await.unwrap();
        let began = std::time::Instant::now();
        let reads = join_all((0..400).map(|_| hog.get(uri).safe().into_future())).await;
        let (answered, refused): (Vec<_>, Vec<_>) = reads.into_iter().partition(Result::is_ok);
        // With its own copy, one other holder makes a majority, and each allows a burst of two seconds.
        let allowed = 2.0 * 20.0 * (2.1 + began.elapsed().as_secs_f64());
        assert!((1.0..=allowed).contains(&(answered.len() as f64)), "{} of {allowed}", answered.len());
        refused.into_iter().for_each(|read| is_refused(read, "rate_limited", "read_rate of 20"));
        assert_eq!(read(&ada, uri, ReadMode::Safe).await.unwrap(), "x");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn honest_calls_keep_their_deadlines_while_a_player_floods_three_members_with_reads_and_large_requests() {
    let cluster = start(Layout { members: 3, ..layout("") }, 2).await;
    let (ada, session) = (node(&cluster, 0), peer(&node(&cluster, 1)).session.clone());
    ada.put("/guarded/a", noise(16_000)).await.unwrap();
    let ask = async |name: Bytes| {
        let call = |mut client: DirectoryClient<_>| {
            let name = name.clone();
            async move { client.read(wire::ReadRequest { name }).await }
        };
        session.directory.ask(PATIENCE, call).await
    };
    assert!(
        session
            .directory
            .ask(Duration::from_secs(1), |mut client| async move {
                client.read(wire::ReadRequest { name: noise(2 << 20) }).await
            })
            .await
            .is_err()
    );
    let flood = async {
        loop {
            let names = (0..500)
                .map(|call| if call % 100 == 0 { Bytes::from(vec![0; 1 << 20]) } else { name("/guarded/a").key() });
            join_all(names.map(ask)).await;
        }
    };
    let play = async {
        for turn in 0..10 {
            ada.put("/guarded/b", turn.to_string()).await.unwrap();
            assert_eq!(read(&ada, "/guarded/b", ReadMode::Safe).await.unwrap(), turn.to_string());
        }
    };
    tokio::select! { () = play => {}, () = flood => {} }
}
