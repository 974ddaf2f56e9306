//! The routes, over real HTTP.
#![allow(clippy::unwrap_used)]

mod descriptions;
mod guards;
mod nomad;
mod objects;
mod saves;
mod uplink;

use amphora::{LocalWorld, NodeBuilder};
use amphora_gateway::Gateway;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

/// A world, and gateways into it. Dropping the runtime ends them.
struct Site {
    world: LocalWorld,
    runtime: Runtime,
}

struct Client(String);

struct Answer {
    status: u16,
    headers: ureq::http::HeaderMap,
    body: Vec<u8>,
}

impl Site {
    fn new() -> Self {
        let runtime = Runtime::new().unwrap();
        Self { world: runtime.block_on(LocalWorld::start()).unwrap(), runtime }
    }

    fn serve(&self, node: NodeBuilder, token: Option<&str>, options: fn(Gateway) -> Gateway) -> Client {
        let (node, gateway) = self.runtime.block_on(async {
            (node.join().await.unwrap(), Gateway::bind("127.0.0.1:0", token.map(Into::into)).await.unwrap())
        });
        let client = Client(gateway.url());
        self.runtime.spawn(options(gateway).serve(node, std::future::pending()));
        client
    }

    fn player(&self, name: &str) -> Client {
        self.serve(self.world.node().player(name), None, |gateway| gateway)
    }
}

impl Client {
    /// `line` is a method and a path.
    fn open(&self, line: &str, headers: &[(&str, &str)], body: &[u8]) -> ureq::http::Response<ureq::Body> {
        let (method, path) = line.split_once(' ').unwrap();
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.0));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let agent: ureq::Agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(std::time::Duration::from_secs(40)))
            .build()
            .into();
        if body.is_empty() { agent.run(request.body(()).unwrap()) } else { agent.run(request.body(body).unwrap()) }
            .unwrap()
    }

    fn with(&self, line: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Answer {
        let (head, mut body) = self.open(line, headers, body.as_ref()).into_parts();
        Answer { status: head.status.as_u16(), headers: head.headers, body: body.read_to_vec().unwrap() }
    }

    fn send(&self, line: &str, body: impl AsRef<[u8]>) -> Answer {
        self.with(line, &[], body)
    }

    fn get(&self, path: &str) -> Answer {
        self.send(&format!("GET {path}"), "")
    }
}

impl Answer {
    fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    #[track_caller]
    fn is_problem(&self, status: u16, code: &str) {
        assert_eq!(
            (self.status, self.header("content-type"), &self.json()["code"]),
            (status, "application/problem+json", &json!(code)),
            "{}",
            self.json()
        );
    }
}
