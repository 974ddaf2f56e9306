//! How groups form, split, merge and change hands.

use amphora::{Event, Role, Tier};

use crate::*;

fn sides(west: usize, east: usize) -> Vec<Position> {
    (0..west)
        .map(|i| Position::new(100.0, 490.0 + i as f64))
        .chain((0..east).map(|i| Position::new(900.0, 490.0 + i as f64)))
        .collect()
}

fn sizes(cluster: &Cluster) -> Vec<usize> {
    cluster
        .live()
        .iter()
        .map(|(_, node)| node.status())
        .filter(|status| status.role == Role::SuperPeer)
        .map(|status| status.members)
        .collect()
}

#[tokio::test]
async fn a_full_group_splits_and_its_objects_follow_the_map() {
    let cluster = start_at(layout("group_size = 4"), sides(2, 2)).await;
    for (uri, x) in [("/west", 10.0), ("/east", 990.0)] {
        node(&cluster, 0).put(uri, "here").at(x, 500.0).safe().await.unwrap();
    }
    cluster.join(Position::new(950.0, 500.0)).await.unwrap();
    settle(&cluster).await;
    assert_eq!(sizes(&cluster), [2, 3]);
    for (player, uri, present) in [(0, "/west", true), (0, "/east", false), (4, "/east", true), (4, "/west", false)] {
        assert_eq!(
            node(&cluster, player).get(uri).only(Tier::Group).await.unwrap().is_some(),
            present,
            "{uri} for {player}"
        );
    }
}

#[tokio::test]
async fn a_super_peer_hands_its_group_over_and_migrates_and_the_remnant_merges() {
    let cluster = start_at(layout("group_size = 8"), sides(4, 5)).await;
    let (leader, east) = (node(&cluster, 0), node(&cluster, 8).status().group.unwrap());
    leader.put("/left-behind", "x").at(10.0, 500.0).safe().await.unwrap();
    let mut events = leader.events();
    leader.move_to(950.0, 500.0).unwrap();
    while events.next().await.unwrap() != Event::GroupChanged(east) {}
    settle(&cluster).await;
    assert_eq!(
        (node(&cluster, 1).status().role, leader.status().role, leader.stats().migrations, leader.stats().group_copies),
        (Role::SuperPeer, Role::Peer, 1, 0)
    );

    for player in [1, 2] {
        cluster.leave(player).await;
    }
    until("the last one merges into the east", async || node(&cluster, 3).status().group == Some(east)).await;
    settle(&cluster).await;
    assert_eq!(sizes(&cluster), [7]);
    assert!(leader.get("/left-behind").only(Tier::Group).await.unwrap().is_some());
}

#[tokio::test]
async fn players_on_one_spot_form_groups_within_the_limit() {
    let cluster = Cluster::start(layout("group_size = 3")).await.unwrap();
    cluster.join_all(vec![Position::new(7.0, 7.0); 10]).await.unwrap();
    settle(&cluster).await;
    assert!((4..=6).contains(&sizes(&cluster).len()), "{:?}", sizes(&cluster));
    node(&cluster, 9).put("/spawn", "flag").at(7.0, 7.0).safe().await.unwrap();
    all_read(&cluster, "/spawn", Some("flag")).await;
}

#[tokio::test]
async fn sequential_groups_fill_in_order_wherever_their_players_are() {
    let mut random = random();
    let cluster =
        start_at(layout("group_size = 3\ngrouping = 'sequential'"), (0..7).map(|_| anywhere(&mut random)).collect())
            .await;
    assert_eq!(
        cluster.live().iter().map(|(_, node)| node.status().group.unwrap()).collect::<Vec<_>>(),
        [1, 1, 1, 2, 2, 2, 3]
    );
    assert!(node(&cluster, 0).map().await.unwrap().groups.iter().all(|group| group.cell.is_empty()));
}

#[tokio::test]
async fn when_the_super_peer_of_two_leaves_the_other_becomes_super_peer() {
    let cluster = start(layout(""), 2).await;
    let (heir, mut events) = (node(&cluster, 1), node(&cluster, 1).events());
    node(&cluster, 0).put("/a", "kept").await.unwrap();
    assert_eq!(heir.status().role, Role::Peer);
    cluster.leave(0).await;
    assert_eq!(events.next().await, Some(Event::Promoted));
    settle(&cluster).await;
    assert_eq!((heir.status().role, heir.status().members), (Role::SuperPeer, 1));
    all_read(&cluster, "/a", Some("kept")).await;
    heir.put("/b", "alone").safe().await.unwrap();
}

#[tokio::test]
async fn the_longest_standing_member_succeeds_and_the_deposed_one_returns_as_a_peer() {
    let cluster = start(layout("replicas = 2"), 4).await;
    node(&cluster, 1).put("/a", "x").safe().await.unwrap();
    assert_eq!(
        node(&cluster, 0).stats().group_copies,
        0,
        "a super-peer holds no buckets while there are enough others"
    );
    cluster.net.isolate(&cluster.id(0));
    until("the heir leads", async || node(&cluster, 1).status().role == Role::SuperPeer).await;
    cluster.net.heal();
    settle(&cluster).await;
    let map = node(&cluster, 0).map().await.unwrap();
    assert_eq!((map.groups.len(), map.groups[0].epoch, &map.groups[0].super_peer), (1, 2, &cluster.id(1)));
}

#[tokio::test]
async fn the_cell_of_a_lone_player_who_is_killed_passes_to_a_neighbour_with_its_objects() {
    let cluster = start_at(layout("group_size = 3"), sides(2, 2)).await;
    cluster.leave(3).await;
    settle(&cluster).await;
    assert_eq!(sizes(&cluster), [2, 1]);
    let west = node(&cluster, 0);
    west.put("/barn", "before").at(990.0, 500.0).safe().await.unwrap();
    cluster.kill(2).await;
    west.put("/cart", "after").at(990.0, 500.0).safe().await.unwrap();
    assert_eq!(west.map().await.unwrap().groups.len(), 1);
    settle(&cluster).await;
    all_read(&cluster, "/barn", Some("before")).await;
    all_read(&cluster, "/cart", Some("after")).await;
}

#[tokio::test]
async fn an_object_that_moves_leaves_no_copy_in_its_former_group() {
    let cluster = start_at(layout("group_size = 4"), sides(2, 3)).await;
    let (west, east) = (node(&cluster, 0), node(&cluster, 4));
    west.put("/cart", "west").at(10.0, 500.0).safe().await.unwrap();
    east.put("/cart", "east").at(990.0, 500.0).await.unwrap();
    settle(&cluster).await;
    assert_eq!((west.stats().group_copies, east.stats().group_copies), (0, 1));
    all_read(&cluster, "/cart", Some("east")).await;
}
