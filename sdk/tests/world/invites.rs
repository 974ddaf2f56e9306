//! Who gets in with an invite, and under which name.

use amphora::testing::proto::Invite;
use amphora::{NodeBuilder, Operator};

use crate::*;

/// A player whose key follows from `machine`.
fn on(machine: u8, invite: &str) -> NodeBuilder {
    Node::builder(invite).key([machine; 32])
}

async fn gets_in(builder: NodeBuilder) {
    builder.join().await.unwrap().leave().await;
}

#[tokio::test]
async fn the_address_and_the_world_s_key_admit_nobody_and_nor_does_an_altered_invite() {
    let cluster = start(layout(""), 0).await;
    let limited: Invite = cluster.operator().await.unwrap().new_invite().uses(1).await.unwrap().parse().unwrap();
    let altered = limited.pass.clone().map(|pass| wire::Pass { uses: 0, ..pass });
    for (pass, cause) in [(None, "has no secret"), (altered, "not one that this world's operator made")] {
        let invite = Invite { pass, ..limited.clone() }.to_string();
        is_refused(Node::builder(&invite).join().await, "unauthenticated", cause);
        is_refused(on(1, &invite).player("ada").join().await, "unauthenticated", cause);
    }
}

#[tokio::test]
async fn an_invite_admits_until_its_time_or_its_uses_are_up_and_those_whom_it_admitted_come_back() {
    let cluster = start(layout(""), 0).await;
    let operator = cluster.operator().await.unwrap();
    let twice = operator.new_invite().uses(2).await.unwrap();
    let rush = (1..=6).map(|machine| on(machine, &twice).player(format!("runner {machine}")).join());
    let (admitted, refused): (Vec<_>, Vec<_>) =
        futures::future::join_all(rush).await.into_iter().partition(Result::is_ok);
    assert_eq!(admitted.len(), 2);
    refused.into_iter().for_each(|refusal| is_refused(refusal, "unauthenticated", "used as often"));
    is_refused(Node::builder(&twice).join().await, "unauthenticated", "used as often");
    for node in admitted.into_iter().flatten() {
        let player = node.status().player;
        node.leave().await;
        gets_in(on(player["runner ".len()..].parse().unwrap(), &twice).player(player)).await;
    }

    let brief = operator.new_invite().expires(Duration::from_secs(3600)).await.unwrap();
    gets_in(on(7, &brief).player("ada")).await;
    cluster.skip(Duration::from_secs(3601));
    until("it has expired", async || {
        Node::builder(&brief).join().await.is_err_and(|why| why.to_string().contains("has expired"))
    })
    .await;
    gets_in(on(7, &brief).player("ada")).await;
}

#[tokio::test]
async fn a_rotation_withdraws_every_invite_and_keeps_every_player() {
    let cluster = start(layout(""), 1).await;
    let (operator, first) = (cluster.operator().await.unwrap(), Operator::invite(&cluster.token()).unwrap());
    assert_eq!(operator.new_invite().await.unwrap(), first);
    let counted = operator.new_invite().uses(9).await.unwrap();
    gets_in(on(1, &first).player("ada")).await;
    gets_in(on(2, &first)).await;

    let new = operator.new_invite().rotate(true).await.unwrap();
    node(&cluster, 0).put("/guarded/still-here", "x").await.unwrap();
    cluster.kill_member(0).await;
    cluster.restart_member(0).await.unwrap();
    for old in [&first, &counted] {
        is_refused(on(3, old).player("eve").join().await, "unauthenticated", "withdrawn");
        is_refused(on(1, old).player("another name").join().await, "unauthenticated", "withdrawn");
    }
    for back in [on(1, &first).player("ada"), on(2, &first), on(3, &new).player("bob")] {
        gets_in(back).await;
    }
    let token = Operator::read_token(cluster.folder_of(amphora::testing::Machine::Member(0)).join("operator.token"));
    assert_eq!(Operator::invite(&token.unwrap()).unwrap(), new);
}

#[tokio::test]
async fn a_new_name_that_resembles_another_is_refused_unless_the_studio_or_the_operator_says_otherwise() {
    let cluster = start(layout(""), 0).await;
    let (operator, invite) = (cluster.operator().await.unwrap(), Operator::invite(&cluster.token()).unwrap());
    for (machine, name) in [(1, "ada"), (2, "Zoë"), (3, "李雷")] {
        gets_in(on(machine, &invite).player(name)).await;
    }
    cluster.kill_member(0).await;
    cluster.restart_member(0).await.unwrap();
    for (name, like) in
        [("Ada", "ada"), ("ada\u{200b}", "ada"), ("Zoe\u{308}", "Zoë"), ("Studio", "studio"), ("Operator", "operator")]
    {
        is_refused(on(4, &invite).player(name).join().await, "unauthenticated", &format!("resembles {like:?}"));
    }
    let rivals = [(5, "bob"), (6, "Bob"), (7, "BOB")].map(|(machine, name)| on(machine, &invite).player(name).join());
    assert_eq!(futures::future::join_all(rivals).await.iter().flatten().count(), 1);

    gets_in(on(8, &invite).ticket(Operator::ticket(&cluster.token(), "ADA", PATIENCE).unwrap())).await;
    gets_in(on(1, &invite).player("ada")).await;
    gets_in(on(9, &operator.release("ada").await.unwrap()).player("ada")).await;
}
