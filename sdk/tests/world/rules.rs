//! Applying a world file to a world that exists.

use amphora::{Admission, Directory, WorldFile};

use crate::*;

const STRICT: &str =
    "[[rule]]\nprefix = '/shop'\nwrite = 'studio'\n[[rule]]\nprefix = '/diary/{player}'\nread = 'player'\n";
const NEWS: &str = "[[rule]]\nprefix = '/news'\nwrite = 'studio'\n";

fn file(text: &str) -> WorldFile {
    text.parse().unwrap()
}

#[tokio::test]
async fn a_file_that_drops_a_protection_is_applied_only_if_that_is_meant() {
    let cluster = start(layout(STRICT), 1).await;
    let (ada, operator) = (node(&cluster, 0), cluster.operator().await.unwrap());
    let alterations = operator.compare_rules(&file(NEWS)).await.unwrap();
    let dropped: Vec<_> = alterations.iter().filter(|it| it.loosens).map(|it| &it.key[..]).collect();
    assert_eq!(dropped, ["/shop write", "/diary/{player} write", "/diary/{player} read"]);
    is_refused(operator.apply_rules(&file(NEWS)).await, "bad_request", "--loosen");
    assert_eq!(operator.compare_rules(&file(NEWS)).await.unwrap(), alterations);

    operator.apply_rules(&file(&[STRICT, NEWS].concat())).await.unwrap();
    operator.loosen_rules(&file(NEWS)).await.unwrap();
    until("the shop is open", async || ada.put("/shop/prices", "free").await.is_ok()).await;
}

#[tokio::test]
async fn rules_have_reached_the_super_peers_and_keepers_when_they_are_said_to_be_applied() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 1).await;
    cluster.operator().await.unwrap().apply_rules(&file(STRICT)).await.unwrap();
    for node in [node(&cluster, 0), cluster.keepers().remove(0)] {
        assert!(amphora::hooks::is_private(&node, &name("/diary/p0/monday")), "{node:?}");
    }
}

#[tokio::test]
async fn every_key_that_a_file_states_is_applied_or_refused() {
    let cluster = start(layout("read_rate = 999"), 1).await;
    let operator = cluster.operator().await.unwrap();
    for fixed in
        ["max = [5, 5]", "grouping = 'sequential'", "group_size = 3", "forget_after = 10", "upload_timeout = 9"]
    {
        is_refused(
            operator.apply_rules(&file(&format!("name = 'new'\n{fixed}"))).await,
            "bad_request",
            "cannot change",
        );
    }
    assert_eq!(operator.node().settings().name, "world");
    let stated =
        "name = 'new'\nadmission = 'ticket'\nreplicas = 2\nwrite_rate = 77\nstored_bytes = 9999\ngroup_size = 25";
    operator.apply_rules(&file(stated)).await.unwrap();
    assert_eq!(operator.node().settings(), *file(&format!("read_rate = 999\n{stated}")).settings());
    is_refused(cluster.builder().join().await, "unauthenticated", "only players with a ticket");
    is_refused(operator.apply_rules(&file("admission = 'invite'")).await, "bad_request", "--loosen");
}

#[tokio::test]
async fn a_restart_with_a_file_applies_it_or_refuses() {
    let folder = tempfile::tempdir().unwrap();
    let member = |text: &str| Directory::builder(folder.path()).world(file(text));
    member(STRICT).start().await.unwrap().stop().await;
    is_refused(member(NEWS).start().await.map(drop), "bad_request", "--loosen");
    is_refused(member(&format!("group_size = 3\n{STRICT}")).start().await.map(drop), "bad_request", "cannot change");

    let closed = member(&format!("admission = 'ticket'\n{STRICT}")).start().await.unwrap();
    is_refused(Node::builder(closed.invite()).join().await, "unauthenticated", "only players with a ticket");
    closed.stop().await;
    let open = member("admission = 'invite'").loosen(true).start().await.unwrap();
    let guest = Node::builder(open.invite()).join().await.unwrap();
    assert_eq!(guest.settings().admission, Admission::Invite);
    guest.put("/shop/prices", "free").await.unwrap();
}
