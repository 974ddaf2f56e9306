//! Visitors come, write, and are banned or erased.

use std::cell::RefCell;

use amphora::{Node, NodeBuilder, Operator};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::trial::calls::PATIENCE;
use crate::trial::checks::Promise;
use crate::trial::stage::Stage;

pub(super) struct Sanctions<'a> {
    stage: &'a Stage<'a>,
    /// The visitors whose sanction was confirmed, each with whether it was an erasure.
    dealt: RefCell<Vec<(String, bool)>>,
}

fn names(visitor: &str) -> [String; 2] {
    ["note", "save/game"].map(|name| format!("/players/{visitor}/{name}"))
}

impl<'a> Sanctions<'a> {
    pub(super) fn new(stage: &'a Stage<'a>) -> Self {
        Self { stage, dealt: RefCell::default() }
    }

    /// A visitor holds nothing, so that its going is no fault of the world's.
    fn visitor(&self, name: &str) -> NodeBuilder {
        self.stage.cluster.builder().player(name).key(*blake3::hash(name.as_bytes()).as_bytes()).metered(true)
    }

    pub(super) async fn play(&self, mut random: SmallRng) {
        while let Some(_turn) = self.stage.turn(2000..15_000, &mut random).await {
            let name = format!("visitor-{}", random.random::<u32>());
            let Ok(visitor) = self.visitor(&name).join().await else { continue };
            if let Ok(operator) = self.stage.cluster.operator().await {
                self.deal_with(&operator, &visitor, &name, random.random()).await;
                operator.node().leave().await;
            }
            visitor.leave().await;
        }
    }

    async fn deal_with(&self, operator: &Operator, visitor: &Node, player: &str, erases: bool) {
        let (journal, [note, save]) = (&self.stage.journal, names(player));
        let write = async |name: &str| {
            let put = visitor.put(name, "mine").safe().timeout(PATIENCE);
            journal.other((player, name, "visitor's write"), put, |written| written.version.to_string()).await
        };
        let _ = (write(&note).await, write(&save).await);
        let sanction =
            async { if erases { operator.node().erase_player(player).await } else { operator.ban(player).await } };
        let what = if erases { "erasure" } else { "ban" };
        if journal.other(("operator", &save, what), sanction, |()| "done".into()).await.is_ok() {
            let is_refused = write(&save).await.is_err();
            self.stage.require(is_refused, Promise::Sanctioned, &save, || format!("{player} saved after its {what}"));
            self.dealt.borrow_mut().push((player.into(), erases));
        }
    }

    pub(super) async fn check(&self) {
        let (stage, dealt) = (self.stage, self.dealt.take());
        if dealt.is_empty() {
            return;
        }
        let Some(operator) = stage.expect("the operator", stage.cluster.operator().await) else { return };
        for (player, is_erased) in dealt {
            for name in names(&player).into_iter().filter(|_| is_erased) {
                let found = stage.expect(&name, operator.node().get(&name).safe().await).flatten();
                stage.require(found.is_none(), Promise::Sanctioned, &name, || {
                    format!("{name} has outlived its erasure")
                });
            }
            let is_back = !is_erased && self.visitor(&player).join().await.is_ok();
            stage.require(!is_back, Promise::Sanctioned, &player, || format!("{player} has joined despite its ban"));
        }
    }
}
