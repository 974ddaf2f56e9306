//! History, offers, and a player's export and erasure.

use crate::*;

#[test]
fn a_version_is_listed_read_restored_exported_and_erased() {
    let (site, save) = (Site::new(), "players/ada/save/game");
    let (ada, bob) = (site.player("ada"), site.player("bob"));
    let support =
        site.serve(site.world.node().player("support").studio(site.world.operator_token()), None, |gateway| gateway);
    let [good, bad] =
        ["level 9", "oops"].map(|value| ada.send(&format!("PUT /v1/objects/{save}"), value).json()["version"].clone());
    let history = ada.get(&format!("/v1/history/{save}")).json();
    let time = &history["versions"][1]["time"];
    assert_eq!(
        history["versions"][1],
        json!({"version": good, "time": time, "writer": "ada", "size": 7, "deleted": false})
    );
    assert!(history["versions"][0]["version"] == bad && time.is_u64());
    let good = good.as_str().unwrap();
    assert_eq!(ada.get(&format!("/v1/objects/{save}?version={good}")).body, b"level 9");
    ada.get(&format!("/v1/objects/{save}?version=nonsense")).is_problem(404, "not_found");
    bob.get(&format!("/v1/history/{save}")).is_problem(403, "forbidden");
    let restore = format!("POST /v1/history/{save}?version={good}");
    support.with(&restore, &[("if-match", &format!("\"{good}\""))], "").is_problem(412, "conflict");
    assert_eq!(support.send(&restore, "").status, 200);
    assert_eq!(ada.get(&format!("/v1/objects/{save}?mode=safe")).body, b"level 9");

    bob.get("/v1/players/ada/export").is_problem(403, "forbidden");
    assert!(ada.get("/v1/players/ada/export").body.starts_with(b"PK"));
    bob.send("DELETE /v1/players/ada", "").is_problem(403, "forbidden");
    assert_eq!(support.send("DELETE /v1/players/ada", "").status, 204);
    assert_eq!(support.get(&format!("/v1/history/{save}")).json(), json!({"versions": []}));
}

#[test]
fn an_offer_is_made_inspected_and_accepted_once() {
    let site = Site::new();
    let (ada, bob) = (site.player("ada"), site.player("bob"));
    let version = ada.send("PUT /v1/objects/guarded/sword?owner=ada", "sharp").json()["version"].clone();
    let terms =
        json!({"to": "bob", "ttl": 60, "writes": [{"name": "/guarded/sword", "value": "c2hhcnA=", "owner": "bob"}]});
    let [offer, other] = [(); 2].map(|()| ada.send("POST /v1/offers", terms.to_string()).body);
    let seen = bob.send("POST /v1/offers/inspect", &offer).json();
    assert_eq!(
        [&seen["from"], &seen["writes"][0]["if_version"], &seen["writes"][0]["value"]],
        [&json!("ada"), &version, &json!("c2hhcnA=")]
    );
    assert_eq!(ada.send("POST /v1/offers/withdraw", &other).status, 204);
    bob.send("POST /v1/offers/accept", &other).is_problem(403, "forbidden");
    bob.send("POST /v1/offers/accept", r#"{"offer":"amphora-offer1.AAAA"}"#).is_problem(400, "bad_request");
    assert!(bob.send("POST /v1/offers/accept", &offer).json()["versions"]["/guarded/sword"].is_string());
    bob.send("POST /v1/offers/accept", &offer).is_problem(403, "forbidden");
    ada.send("PUT /v1/objects/guarded/sword", "mine").is_problem(403, "forbidden");
}
