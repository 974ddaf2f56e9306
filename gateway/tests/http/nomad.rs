use crate::*;

fn object(id: Value) -> String {
    json!({ "id": id, "creationTime": "1620000000", "ttl": "600", "value": "aGk", "unknown": [] }).to_string()
}

#[test]
fn nomad_s_storage_routes_take_what_real_scripts_send() {
    let site = Site::new();
    let (ada, bob) = (site.player("ada"), site.player("bob"));
    assert_eq!(ada.send("POST /nomad/config/storage?storageMode=SAFE", "").status, 200);
    let created = ada.send("POST /nomad/storage/put", object(json!(7)));
    assert_eq!((created.status, created.body.len()), (201, 0));
    let expected = json!({ "id": "7", "creationTime": 1620000000, "ttl": 1620000600, "value": "aGk=", "lastModified": 1620000000 });
    assert_eq!(
        (bob.get("/nomad/storage/get/7").json(), &bob.get("/v1/objects/nomad/7").body[..]),
        (expected, &b"hi"[..])
    );
    assert_eq!(bob.send("POST /nomad/storage/put", object(json!("7"))).status, 409);

    let future =
        json!({ "id": "a/b c", "creationTime": 4102444800u64, "ttl": 60, "value": "", "lastModified": 5 }).to_string();
    assert_eq!(bob.send("POST /nomad/storage/update", future).status, 200);
    assert_eq!(ada.get("/nomad/storage/get/a%2Fb%20c").json()["lastModified"], 5);
    assert!(
        ada.get("/v1/objects?prefix=/nomad").json()["objects"][1]["expires"].as_u64().unwrap().abs_diff(4102444860)
            <= 2
    );

    let (by_peer, by_object) =
        (ada.get("/nomad/storage/get/peer-ledger").json(), ada.get("/nomad/storage/get/object-ledger").json());
    let peer = &bob.get("/v1/status").json()["node"];
    assert_eq!(by_peer[peer.as_str().unwrap()][0], json!({ "id": "7", "ttl": 1620000600 }));
    assert!(by_object["7"].as_array().unwrap().contains(&json!({ "id": peer, "ttl": 1620000600 })));
    assert_eq!(
        (ada.send("DELETE /nomad/storage/delete/7", "").status, ada.get("/nomad/storage/get/7").status),
        (200, 404)
    );
    for bad in [
        object(json!("")),
        object(Value::Null),
        object(json!(1)).replace("600", "soon"),
        object(json!(1)).replace("aGk", "?"),
    ] {
        ada.send("POST /nomad/storage/put", bad).is_problem(400, "bad_request");
    }
}

#[test]
fn each_tier_s_routes_leave_the_other_tier_out() {
    let site = Site::new();
    let ada = site.player("ada");
    let reads =
        ["group-storage/fast-get", "group-storage/parallel-get", "group-storage/safe-get", "overlay-storage/get"];
    for (id, route, found) in [
        (1, "group-storage/fast-put", [200, 200, 200, 404]),
        (2, "group-storage/safe-put", [200, 200, 200, 404]),
        (3, "overlay-storage/put", [404, 404, 404, 200]),
    ] {
        assert_eq!([(); 2].map(|()| ada.send(&format!("POST /nomad/{route}"), object(json!(id))).status), [200; 2]);
        assert_eq!(reads.map(|read| ada.get(&format!("/nomad/{read}/{id}")).status), found, "{route}");
    }
}

#[test]
fn config_routes_need_testing_and_replication_needs_the_studio() {
    let site = Site::new();
    let (plain, tester) = (site.player("ada"), site.serve(site.world.node(), None, |gateway| gateway.testing(true)));
    let studio =
        site.serve(site.world.node().studio(site.world.operator_token()), None, |gateway| gateway.testing(true));
    let routes = ["migration?enabled=false", "testing/malicious-peer?enabled=true", "replication-factor?rf=3"];
    for (client, statuses) in [(&plain, [403; 3]), (&tester, [200, 200, 403]), (&studio, [200; 3])] {
        assert_eq!(routes.map(|route| client.send(&format!("POST /nomad/config/groups/{route}"), "").status), statuses);
    }
    assert_eq!(studio.get("/v1/map").json()["replicas"], 3);
    for bad in
        ["storage?storageMode=PARALLEL", "retrieval", "groups/migration?enabled=1", "groups/replication-factor?rf=0"]
    {
        studio.send(&format!("POST /nomad/config/{bad}"), "").is_problem(400, "bad_request");
    }
}
