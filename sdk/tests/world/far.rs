//! Worlds of so many groups that a player keeps only its part of the map.

use amphora::{Error, Tier};

use crate::*;

const PLAYERS: usize = 24;
const NEAR: Position = Position::new(1.0, 1.0);
const FAR: Position = Position::new(999.0, 999.0);

/// Players on the diagonal, each of whom splits the last group, and the ones at its near and far ends.
async fn sprawl() -> (Cluster, Node, Node) {
    let along = |player: usize| 1000.0 * (player as f64 + 0.5) / PLAYERS as f64;
    let positions = (0..PLAYERS).map(|player| Position::new(along(player), along(player))).collect();
    let cluster = start_at(layout("group_size = 2"), positions).await;
    let (near, far) = (node(&cluster, 0), node(&cluster, PLAYERS - 1));
    assert!(!peer(&near).session.world().map.shows(FAR.into()));
    (cluster, near, far)
}

async fn is_in_the_group_of(member: &Node, uri: &str) -> bool {
    member.get(uri).only(Tier::Group).safe().await.unwrap().is_some()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_finds_the_group_of_a_far_place_and_a_move_leaves_nothing_there() {
    let (cluster, near, far) = sprawl().await;
    assert!(near.map().await.unwrap().groups.iter().any(|group| Some(group.id) == far.status().group));
    near.put("/cart", "far").at(FAR.x, FAR.y).safe().await.unwrap();
    assert!(is_in_the_group_of(&far, "/cart").await);

    node(&cluster, 1).put("/cart", "near").at(NEAR.x, NEAR.y).safe().await.unwrap();
    settle(&cluster).await;
    assert!(is_in_the_group_of(&near, "/cart").await && !is_in_the_group_of(&far, "/cart").await);
    all_read(&cluster, "/cart", Some("near")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_far_write_is_made_while_the_directory_is_down_and_reaches_its_group_afterwards() {
    let (cluster, near, far) = sprawl().await;
    cluster.kill_member(0).await;
    until("it is missed", async || !near.status().directory_up).await;
    near.put("/cart", "far").at(FAR.x, FAR.y).safe().await.unwrap();
    assert_eq!(read(&far, "/cart", ReadMode::Safe).await.unwrap(), "far");
    let refused = near.put("/smoke", "far").at(FAR.x, FAR.y).only(Tier::Group).await;
    assert!(matches!(&refused, Err(Error::Unavailable(why)) if why.contains("which group")), "{refused:?}");

    cluster.restart_member(0).await.unwrap();
    until("its group has it", async || is_in_the_group_of(&far, "/cart").await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_far_write_follows_a_cell_whose_players_are_all_killed_to_its_neighbour() {
    let (cluster, near, far) = sprawl().await;
    let (group, players) = (far.status().group, cluster.live());
    let (doomed, spared): (Vec<_>, Vec<_>) = players.iter().partition(|(_, node)| node.status().group == group);
    assert_eq!(doomed.len(), 2);
    for (player, _) in doomed {
        cluster.kill(*player).await;
    }
    near.put("/cart", "far").at(FAR.x, FAR.y).safe().await.unwrap();
    assert!(is_in_the_group_of(&spared.last().unwrap().1, "/cart").await);
}
