//! The polled face. These tests have no async runtime of their own.

use std::time::{Duration, Instant};

use amphora::polled::{BackgroundWorld, Client, Id, Polled, Reply};
use amphora::{Change, Error, LocalWorld, Node};

fn wait_for<T>(client: &mut Client, mut wanted: impl FnMut(Polled) -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = std::iter::from_fn(|| client.poll_one()).find_map(&mut wanted) {
            return found;
        }
        assert!(began.elapsed() < crate::PATIENCE);
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn done(client: &mut Client, call: Id) -> amphora::Result<Reply> {
    wait_for(
        client,
        |polled| if let Polled::Done { id, result, .. } = polled { (id == call).then_some(result) } else { None },
    )
}

fn joined(client: &mut Client) -> amphora::Result<()> {
    wait_for(client, |polled| if let Polled::Joined(result) = polled { Some(result) } else { None })
}

#[test]
fn a_node_keeps_its_place_and_serves_through_a_loading_screen_with_no_poll() {
    let world = BackgroundWorld::start(LocalWorld::builder().keeper(false)).unwrap();
    let mut loading = Client::start(world.node()).unwrap();
    let watch = loading.watch(|node| node.watch("/a")).unwrap();
    done(&mut loading, watch).unwrap();
    let mut other = Client::start(world.node()).unwrap();
    // Longer than any failure takes to detect. In a world of two, each safe write needs both.
    let screen = Instant::now() + Duration::from_secs(9);
    while Instant::now() < screen {
        let write = other.call(|node| node.put("/a", "busy").safe()).unwrap();
        done(&mut other, write).unwrap();
        assert_eq!(other.status().unwrap().members, 2);
    }
    other.call(|node| node.put("/a", "last")).unwrap();
    wait_for(&mut loading, |polled| {
        matches!(polled, Polled::Change { change: Change::Put { value: Some(value), .. }, .. } if value == "last")
            .then_some(())
    });
}

#[test]
fn calls_keep_their_order_are_bounded_and_are_finished_by_a_drop() {
    let world = BackgroundWorld::start(LocalWorld::builder()).unwrap();
    let mut client = Client::start(world.node()).unwrap();
    for turn in 0..4096u32 {
        client.call(move |node| node.put("/a", turn.to_string())).unwrap();
    }
    assert!(matches!(client.call(|node| node.get("/a")), Err(Error::RateLimited(_))));
    drop(client);

    let mut client = Client::start(world.node()).unwrap();
    let read = client.call(|node| node.get("/a").safe()).unwrap();
    assert!(matches!(done(&mut client, read), Ok(Reply::Object(Some(last))) if last.value() == "4095"));
    let broken = client.call(|_| -> amphora::Get { panic!("a bug in the game") }).unwrap();
    assert!(done(&mut client, broken).is_err());
    client.leave();
    wait_for(&mut client, |polled| matches!(polled, Polled::Left).then_some(()));
}

#[test]
fn when_the_join_fails_so_does_every_call() {
    let mut client = Client::start(Node::builder("nonsense")).unwrap();
    assert!(matches!(client.move_to(f64::NAN, 0.0), Err(Error::BadRequest(_))));
    let read = client.call(|node| node.get("/a")).unwrap();
    assert_eq!(joined(&mut client).unwrap_err(), done(&mut client, read).unwrap_err());
    assert_eq!(client.status(), None);
}
