//! What a hostile super-peer can do to the map and to its members' clocks.

use amphora::testing::proto::{Contact, WorldTime};
use wire::reshape_request::Change;

use crate::*;

async fn reshape(leader: &Node, change: Change, candidacy: Option<wire::Candidacy>) -> amphora::Result<()> {
    let session = &peer(leader).session;
    let group = session.world().map.led_by(session.id()).unwrap().clone();
    session.reshape(wire::ReshapeRequest { group: group.id, epoch: group.epoch, change: Some(change), candidacy }).await
}

#[tokio::test]
async fn a_super_peer_puts_sites_only_in_its_own_cell_and_not_often() {
    let spots = [100.0, 110.0, 900.0, 910.0].map(|x| Position::new(x, 500.0));
    let cluster = start_at(layout("group_size = 3"), spots.into()).await;
    let (leader, to) = (node(&cluster, 0), |x| Change::MoveSite(wire::Point { x, y: 500.0 }));
    is_refused(reshape(&leader, to(900.0), None).await, "forbidden", "outside the cell");
    let moves = futures::future::join_all((0..9).map(|step| reshape(&leader, to(100.0 + f64::from(step)), None))).await;
    assert!((1..=3).contains(&moves.iter().flatten().count()), "{moves:?}");
    is_refused(moves.into_iter().find(Result::is_err).unwrap(), "rate_limited", "changes to the map");
}

#[tokio::test]
async fn a_super_peer_appoints_only_a_player_who_agreed_at_the_addresses_that_it_gave() {
    let cluster = start(layout(""), 2).await;
    let (leader, member) = (node(&cluster, 0), peer(&node(&cluster, 1)).session.clone());
    let (group, ghost) = (member.world().map.groups[0].clone(), Keypair::generate());
    let certificate = member.certificate().encoded.clone();
    let agreed = wire::Candidacy { certificate: certificate.clone(), ..member.endpoint.candidacy(&group) };
    let elsewhere = Some((&Contact { id: member.id(), addresses: vec!["127.0.0.1:9".into()] }).into());
    let unenrolled =
        wire::Candidacy { certificate, ..wire::Candidacy::sign(&ghost, member.endpoint.world_key(), &group, &[]) };
    let attempts = [
        (agreed.contact.clone(), None),
        (elsewhere.clone(), Some(agreed.clone())),
        (elsewhere.clone(), Some(wire::Candidacy { contact: elsewhere, ..agreed.clone() })),
        (unenrolled.contact.clone(), Some(unenrolled)),
    ];
    for (super_peer, candidacy) in attempts {
        let split = wire::Split {
            kept: Some(group.site.into()),
            site: Some(group.site.into()),
            super_peer: super_peer.clone(),
        };
        for change in [Change::Split(split), Change::HandOver(super_peer.unwrap())] {
            is_refused(reshape(&leader, change, candidacy.clone()).await, "forbidden", "agreed");
        }
    }
    reshape(&leader, Change::HandOver(agreed.contact.clone().unwrap()), Some(agreed)).await.unwrap();
    assert_eq!(peer(&leader).session.world().map.groups[0].super_peer.id, member.id());
}

#[tokio::test]
async fn a_super_peer_cannot_set_the_clock_of_a_member_whose_own_has_jumped() {
    let cluster = start(layout(""), 2).await;
    let session = peer(&node(&cluster, 1)).session.clone();
    cluster.kill_member(0).await;
    cluster.clock(1).set_error(24 * 3600);
    let before = session.now();
    session.hear_super_peer(&wire::News { time: WorldTime::NEVER.0, ..Default::default() }, false);
    assert!(session.now() < before + PATIENCE);
    until("an honest one's agreement ends its doubt", async || !session.endpoint.clock().is_in_doubt()).await;
}
