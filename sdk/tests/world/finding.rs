//! Lists and area queries.

use std::collections::BTreeSet;

use amphora::{Area, Tier};
use futures::future::try_join_all;

use crate::*;

async fn names(list: amphora::List) -> Vec<String> {
    list.all().await.unwrap().iter().map(|info| info.name().to_string()).collect()
}

#[tokio::test]
async fn pages_give_each_lasting_object_exactly_once_while_others_are_written_and_the_list_ends() {
    let cluster = start(layout("replicas = 3"), 7).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    for prefix in ["/shelf", "/players/p0"] {
        let lasting: Vec<_> = (0..350).map(|index| name(&format!("{prefix}/{}", 2 * index))).collect();
        try_join_all(lasting.iter().chain([&name("/shelf2/x")]).map(|name| ada.put(name, "x").safe().into_future()))
            .await
            .unwrap();
        let write = async {
            for turn in 0.. {
                ada.put(&lasting[turn % 350], "y").await.unwrap();
                ada.put(format!("{prefix}/{}", (14 * turn + 1) % 700), "z").await.unwrap();
                ada.delete(format!("{prefix}/{}", (6 * turn + 1) % 700)).await.unwrap();
            }
        };
        let list = async {
            let (mut page, mut pages) = (bob.list(prefix).await.unwrap(), Vec::new());
            while let Some(cursor) = page.cursor {
                pages.push(page.objects);
                page = node(&cluster, pages.len() % 7).list(prefix).cursor(cursor).await.unwrap();
            }
            assert!(pages.len() >= 3 && pages.iter().all(|page| page.len() == 100));
            pages.concat().into_iter().chain(page.objects).map(|info| info.name().clone()).collect::<Vec<_>>()
        };
        let listed = tokio::select! { listed = list => listed, () = write => unreachable!() };
        assert!(listed.is_sorted_by(|a, b| a < b) && listed.iter().all(|listed| listed.starts_with(&name(prefix))));
        assert!(lasting.iter().all(|name| listed.contains(name)));
    }
    assert!(bob.list("/").limit(1001).await.is_err() && bob.list("/").cursor("?").await.is_err());
}

// Nine joins at once take seconds of processor time, within one list's deadline. One thread, among the other tests', has too little.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn area_queries_agree_with_brute_force_while_groups_split_and_merge() {
    let mut random = random();
    let cluster =
        start_at(layout("group_size = 4\nreplicas = 3"), (0..3).map(|_| anywhere(&mut random)).collect()).await;
    let (ada, mut truth) = (node(&cluster, 0), (0..200).map(|_| Some(anywhere(&mut random))).collect::<Vec<_>>());
    let uri = |object: usize| format!("/{}/{object}", ["tree", "rock"][object % 2]);
    try_join_all(
        truth
            .iter()
            .flatten()
            .enumerate()
            .map(|(object, at)| ada.put(uri(object), "x").at(at.x, at.y).safe().into_future()),
    )
    .await
    .unwrap();

    let arrivals: Vec<_> = (0..9).map(|_| anywhere(&mut random)).collect();
    let reshape = async {
        cluster.join_all(arrivals).await.unwrap();
        until("news of the splits reaches ada", async || ada.map().await.unwrap().groups.len() >= 3).await;
        for player in 2..12 {
            cluster.leave(player).await;
        }
        until("the last two are in one group", async || {
            ada.status().members == 2 && ada.map().await.unwrap().groups.len() == 1
        })
        .await;
    };
    let query = async {
        loop {
            let (moved, to) =
                (random.random_range(0..200), Some(anywhere(&mut random)).filter(|_| random.random_bool(0.9)));
            truth[moved] = to;
            to.into_iter().fold(ada.put(uri(moved), "y"), |put, at| put.at(at.x, at.y)).safe().await.unwrap();
            let (centre, radius, prefix) =
                (anywhere(&mut random), random.random_range(0.0..300.0), ["/", "/tree"][random.random_range(0..2)]);
            let inside = |object: &usize| {
                truth[*object].is_some_and(|at| at.distance(centre) <= radius) && uri(*object).starts_with(prefix)
            };
            let found = names(node(&cluster, 1).list(prefix).within(Area::around(centre.x, centre.y, radius))).await;
            assert_eq!(
                found.into_iter().collect::<BTreeSet<_>>(),
                (0..200).filter(inside).map(uri).collect(),
                "{radius} around {centre}"
            );
        }
    };
    tokio::select! { () = reshape => {}, () = query => {} }
}

async fn check_an_area_outlives_its_group(keeper: bool) {
    let places = [100.0, 900.0, 900.0, 100.0, 900.0, 900.0].map(|x| Position::new(x, 500.0));
    let cluster = start_at(Layout { keeper, ..layout("group_size = 4") }, places.into()).await;
    let east = node(&cluster, 1);
    node(&cluster, 0).put("/camp", "embers").at(50.0, 500.0).safe().await.unwrap();
    assert!(east.get("/camp").only(Tier::Group).await.unwrap().is_none());
    tokio::join!(cluster.kill(0), cluster.kill(3));
    assert_eq!(names(east.list_area(Area::around(60.0, 500.0, 10.0))).await, ["/camp"]);
    settle(&cluster).await;
    assert!(
        east.get("/camp").only(Tier::Group).await.unwrap().is_some(),
        "the group that inherits the cell draws on the overlay"
    );
}

#[tokio::test]
async fn an_area_whose_group_has_gone_is_found_again_without_a_keeper() {
    check_an_area_outlives_its_group(false).await;
}

#[tokio::test]
async fn an_area_whose_group_has_gone_is_found_again_with_a_keeper() {
    check_an_area_outlives_its_group(true).await;
}
