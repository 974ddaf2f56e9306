//! The commands that take an operator token.

use std::io::Write;
use std::time::Duration;

use amphora::Operator;
use anyhow::Result;

use crate::arguments::{Operate, Player, Token};
use crate::process::read_world;

async fn connect(token: &Token) -> Result<Operator> {
    Ok(Operator::connect(&Operator::read_token(&token.operator)?).await?)
}

pub(crate) async fn run(command: Operate) -> Result<()> {
    let named = |player: &Player| player.name.clone().or(player.player.clone()).unwrap_or_default();
    let said = match command {
        Operate::Ticket { player: Some(player), role, ttl, token, .. } => {
            let mint = if role == "studio" { Operator::studio_ticket } else { Operator::ticket };
            mint(&Operator::read_token(&token.operator)?, &player, Duration::from_secs(ttl.into()))?
        }
        Operate::Ticket { token, .. } => Operator::ticket_secret(&Operator::read_token(&token.operator)?)?,
        Operate::Ban(player) => {
            connect(&player.token).await?.ban(&named(&player)).await?;
            format!("Banned {:?}.", named(&player))
        }
        Operate::Release(player) => {
            connect(&player.token).await?.release(&named(&player)).await?;
            format!("Released {:?}. The next key to join under that name gets it, and its saves.", named(&player))
        }
        Operate::Rules { file, world, token } => {
            let (file, operator) = (read_world(&file.or(world).unwrap_or_default())?, connect(&token).await?);
            operator.apply_rules(&file).await?;
            let aside = if operator.node().settings() == *file.settings() {
                ""
            } else {
                " The file's other settings differ from the world's, which keeps its own."
            };
            format!("The file's rules replace all earlier ones.{aside}")
        }
        Operate::Export { file, token } => {
            let objects = connect(&token).await?.export(&file).await?;
            format!("Wrote {objects} objects to {}. Keep it secret: it has the world's key.", file.display())
        }
        Operate::Import { file, data, operator } => {
            amphora::Directory::import(
                file,
                &data,
                operator.as_deref().map(Operator::read_token).transpose()?.as_deref(),
            )
            .await?;
            format!(
                "Restored. Start it with `amphora directory --data {} --advertise HOST:PORT`. At the old address, the old invite still works.",
                data.display()
            )
        }
        Operate::Members { remove: Some(member), token, .. } => {
            connect(&token).await?.remove_member(&member).await?;
            format!("Removed {member}. Stop its process, and delete its folder: it holds the world's key.")
        }
        Operate::Members { json, token, .. } => connect(&token)
            .await?
            .members()
            .await?
            .iter()
            .map(|member| describe(member, json))
            .collect::<Vec<_>>()
            .join("\n"),
    };
    Ok(writeln!(std::io::stdout(), "{said}")?)
}

fn describe(member: &amphora::MemberInfo, json: bool) -> String {
    let amphora::MemberInfo { id, addresses, leader, voter, reachable, .. } = member;
    if json {
        return serde_json::json!({ "id": id, "addresses": addresses, "leader": leader, "voter": voter, "reachable": reachable }).to_string();
    }
    let role = match (leader, voter) {
        (true, _) => "leader",
        (_, true) => "follower",
        _ => "learner",
    };
    format!("{id}  {role:8}  {:11}  {}", if *reachable { "up" } else { "unreachable" }, addresses.join(" "))
}
