use std::io::BufRead;

use crate::*;

#[test]
fn a_value_comes_back_whole_by_range_or_not_at_all_if_unchanged() {
    let site = Site::new();
    let (ada, bob) = (site.player("ada"), site.player("bob"));
    for size in [10, 600_000] {
        let value: Vec<_> = (0..size).map(|index| (index % 251) as u8).collect();
        let put = ada.send("PUT /v1/objects/a%2Fb/c?mode=safe&ttl=60&at=1,2", &value);
        assert_eq!(
            (&put.json()["name"], put.header("etag")),
            (&json!("/a%2Fb/c"), &put.json()["version"].to_string()[..])
        );
        let read =
            |method: &str, headers: &[_]| bob.with(&format!("{method} /v1/objects/a%2Fb/c?mode=safe"), headers, "");
        let (whole, head, part) = (read("GET", &[]), read("HEAD", &[]), read("GET", &[("range", "bytes=-4")]));
        assert!(whole.body == value && head.body.is_empty() && head.header("content-length") == size.to_string());
        assert_eq!(
            (whole.header("content-type"), whole.header("x-content-type-options"), whole.header("etag")),
            ("application/octet-stream", "nosniff", put.header("etag"))
        );
        assert_eq!(
            (part.status, &part.body[..], part.header("content-range")),
            (206, &value[size - 4..], &format!("bytes {}-{}/{size}", size - 4, size - 1)[..])
        );
        assert_eq!(
            (
                read("GET", &[("if-none-match", put.header("etag"))]).status,
                read("GET", &[("range", "bytes=600000-")]).status
            ),
            (304, 416)
        );
    }
    bob.get("/v1/objects/a/b/c").is_problem(404, "not_found");
    assert_eq!(bob.send("DELETE /v1/objects/a%2Fb/c", "").status, 204);
    bob.get("/v1/objects/a%2Fb/c").is_problem(404, "not_found");
}

#[test]
fn bad_requests_get_their_codes() {
    let site = Site::new();
    let ada = site.player("ada");
    for path in ["/v1/objects/", "/v1/objects/a//b", "/v1/objects/a/v=1", "/v1/objects/%zz", "/v1/objects?prefix=a"] {
        ada.get(path).is_problem(400, "bad_name");
    }
    for query in ["mode=parallel", "ttl=0", "ttl=-1", "ttl=nan", "at=1", "at=1,1001"] {
        ada.send(&format!("PUT /v1/objects/a?{query}"), "x").is_problem(400, "bad_request");
    }
    for query in ["limit=0", "limit=1001", "cursor=z", "near=1,1", "near=1,1&radius=-1"] {
        ada.get(&format!("/v1/objects?{query}")).is_problem(400, "bad_request");
    }
    for body in ["", "[1,2]", r#"{"x":1}"#, r#"{"x":1,"y":-1}"#] {
        ada.send("PUT /v1/position", body).is_problem(400, "bad_request");
    }
    for path in
        ["objects/a?mdoe=safe", "objects?prefx=/a", "watch?limit=1", "history/guarded/a?limit=1", "status?x", "queue?x"]
    {
        let refusal = ada.get(&format!("/v1/{path}"));
        refusal.is_problem(400, "bad_request");
        assert!(refusal.json()["detail"].as_str().unwrap().contains("unknown"), "{path}");
    }
    ada.with("PUT /v1/objects/a", &[("if-none-match", "*")], "x").is_problem(400, "not_guarded");
    ada.send("PUT /v1/objects/players/bob/hat", "x").is_problem(403, "forbidden");
    ada.get("/v1/objects/players/bob/save/game").is_problem(403, "forbidden");
    assert_eq!(ada.get("/v1/objects").json(), json!({ "objects": [], "cursor": null }));
}

#[test]
fn every_attribute_is_taken_and_shown_and_a_write_clears_those_that_it_does_not_keep() {
    let site = Site::new();
    let (zoe, chest) = (site.player("Zoë"), "/v1/objects/guarded/chest");
    let after = |query: &str| {
        assert_eq!(zoe.send(&format!("PUT {chest}?{query}"), "x").status, 200);
        let read = zoe.get(&format!("{chest}?mode=safe"));
        let header =
            |name| read.headers.get(format!("amphora-{name}")).map(|value| value.to_str().unwrap().to_string());
        (
            ["at", "metadata", "owner", "writer"].map(|name| header(name).unwrap_or_default()),
            header("expires").is_some(),
        )
    };
    let all = (["1,2.5", "a%20%FF%0D%0A", "Zo%C3%AB", "Zo%C3%AB"].map(String::from), true);
    assert_eq!(after("at=1,2.5&ttl=60&metadata=a+%FF%0D%0A&owner=Zo%C3%AB"), all);
    assert_eq!(zoe.get("/v1/objects").json()["objects"][0]["metadata"], "YSD/DQo=");
    assert_eq!(after("keep=at,ttl,metadata"), all);
    assert_eq!(after("keep=at"), (["1,2.5", "", "Zo%C3%AB", "Zo%C3%AB"].map(String::from), false));
    zoe.send(&format!("PUT {chest}?keep=value"), "x").is_problem(400, "bad_request");
    let write = json!({ "writes": [{ "name": "/guarded/chest", "value": "", "metadata": "aGk=" }] });
    assert_eq!(zoe.send("POST /v1/transactions", write.to_string()).status, 200);
    assert_eq!(zoe.get(&format!("{chest}?mode=safe")).header("amphora-metadata"), "hi");
}

#[test]
fn a_ban_shows_in_the_status_and_the_health_and_ends_a_watch() {
    let site = Site::new();
    let ada = site.player("ada");
    let mut watch = ada.open("GET /v1/watch", &[], &[]).into_body();
    site.runtime.block_on(async { site.world.operator().await.unwrap().ban("ada").await.unwrap() });
    assert!(watch.read_to_string().unwrap().ends_with("event: dismissed\ndata: {\"why\":\"banned\"}\n\n"));
    assert_eq!(ada.get("/v1/status").json()["dismissed"], "banned");
    assert!(ada.get("/healthz").json()["detail"].as_str().unwrap().contains("banned"));
}

#[test]
fn conditions_transactions_and_locks_work_over_http() {
    let site = Site::new();
    let (ada, bob) = (site.player("ada"), site.player("bob"));
    let lock = ada.with("PUT /v1/objects/guarded/lock?ttl=60&owner=ada", &[("if-none-match", "*")], "");
    let taken = bob.with("PUT /v1/objects/guarded/lock", &[("if-none-match", "*")], "");
    taken.is_problem(412, "conflict");
    assert_eq!(taken.json()["version"], lock.json()["version"]);
    bob.with("DELETE /v1/objects/guarded/lock", &[("if-match", lock.header("etag"))], "").is_problem(403, "forbidden");

    let fenced = json!({ "name": "/guarded/lock", "check": true, "if_version": lock.json()["version"] });
    let writes = json!({ "writes": [fenced, { "name": "/players/ada/save/a", "value": "aGk=", "if_absent": true, "at": [1, 2] }] }).to_string();
    let commit = |key| ada.with("POST /v1/transactions", &[("idempotency-key", key)], &writes);
    let first = commit("one");
    assert_eq!(
        (first.status, first.json()["versions"].as_object().unwrap().len(), commit("one").json()),
        (200, 1, first.json())
    );
    commit("two").is_problem(412, "conflict");
    assert_eq!(ada.get("/v1/objects/players/ada/save/a").body, b"hi");
    ada.with("POST /v1/transactions", &[("if-none-match", "*")], &writes).is_problem(400, "bad_request");
    for misplaced in ["POST /v1/transactions?ttl=5", "PUT /v1/objects/guarded/other?if_absent=true"] {
        ada.send(misplaced, writes.clone()).is_problem(400, "bad_request");
    }
    ada.send("POST /v1/transactions", writes.replace("if_absent", "if_absnet")).is_problem(400, "bad_request");
    ada.with("PUT /v1/objects/guarded/lock", &[("if-match", "\"other\"")], "").is_problem(412, "conflict");
    assert_eq!(ada.with("DELETE /v1/objects/guarded/lock", &[("if-match", lock.header("etag"))], "").status, 204);
}

#[test]
fn lists_watches_and_the_map_show_what_is_where() {
    let site = Site::new();
    let ada = site.player("ada");
    assert_eq!(ada.send("PUT /v1/position", r#"{"x": 10, "y": 20.5}"#).status, 204);
    let status = ada.get("/v1/status").json();
    assert_eq!(
        [&status["player"], &status["role"], &status["members"], &status["at"]],
        [&json!("ada"), &json!("super-peer"), &json!(1), &json!([10.0, 20.5])]
    );
    assert_eq!(ada.get("/v1/map").json()["groups"][0]["cell"].as_array().unwrap().len(), 4);

    let versions = [("a", 10), ("b", 12), ("c", 900)].map(|(name, x)| {
        ada.send(&format!("PUT /v1/objects/w/{name}?mode=safe&at={x},20"), "hi").json()["version"].clone()
    });
    let page = ada.get("/v1/objects?prefix=/w&near=10,20&radius=5&limit=1").json();
    assert_eq!(
        page["objects"],
        json!([{ "name": "/w/a", "version": versions[0], "size": 2, "at": [10.0, 20.0], "writer": "ada", "expires": null, "owner": null, "metadata": "" }])
    );
    let last = ada
        .get(&format!("/v1/objects?prefix=/w&near=10,20&radius=5&limit=1&cursor={}", page["cursor"].as_str().unwrap()))
        .json();
    assert_eq!((&last["objects"][0]["name"], &last["cursor"]), (&json!("/w/b"), &Value::Null));

    let events =
        std::io::BufReader::new(ada.open("GET /v1/watch?near=900,20&radius=5", &[], &[]).into_body().into_reader());
    let mut lines = events.lines().map(Result::unwrap).filter(|line| !line.is_empty());
    let mut next =
        || (lines.next().unwrap(), serde_json::from_str::<Value>(&lines.next().unwrap()["data:".len()..]).unwrap());
    let (event, data) = next();
    assert_eq!(
        (&event[..], &data["version"], &data["value"], &next().0[..]),
        ("event: put", &versions[2], &json!("aGk="), "event: synced")
    );
    ada.send("DELETE /v1/objects/w/c", "");
    let (event, data) = next();
    assert_eq!((&event[..], &data["name"]), ("event: remove", &json!("/w/c")));
}
