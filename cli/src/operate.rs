//! The commands that take an operator token.

use std::io::Write;
use std::time::Duration;

use amphora::{NewInvite, Operator, PlayerReport};
use anyhow::Result;

use crate::arguments::{Dossier, Operate, Player, Token};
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
        Operate::Invite { expires, uses, rotate, token } => {
            let operator = connect(&token).await?;
            let invite = expires.into_iter().fold(operator.new_invite().rotate(rotate), NewInvite::expires);
            uses.into_iter().fold(invite, NewInvite::uses).await?
        }
        Operate::Players { json, token } => {
            let players = connect(&token).await?.players().await?;
            let heading = (!json).then(|| row(["STATE", "SENT B/s", "RECEIVED B/s", "STORED B", "PLAYER"]));
            let lines = heading.into_iter().chain(players.iter().map(|player| report(player, json)));
            return Ok(lines.into_iter().try_for_each(|line| writeln!(std::io::stdout(), "{line}"))?);
        }
        Operate::Player(Dossier::Export { name, file, token }) => {
            connect(&token).await?.node().export_player(&name, &file).await?;
            format!("Wrote {}. It has the player's private values in the clear.", file.display())
        }
        Operate::Player(Dossier::Erase(player)) => {
            connect(&player.token).await?.node().erase_player(&named(&player)).await?;
            format!(
                "Erased {:?}. Members and running holders clear their files within a minute, and the rest when they return.\n\
What remains: the shared objects that the player wrote, backups from before now, and any copy that a hostile holder has kept.",
                named(&player)
            )
        }
        Operate::Demote(player) => {
            connect(&player.token).await?.demote(&named(&player)).await?;
            format!("{:?} no longer has the studio role. Only a ticket made from now on gives it back.", named(&player))
        }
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
            let hiding =
                if file.settings().hide_addresses { " Each player hides its address from its next join." } else { "" };
            format!("The file's rules replace all earlier ones.{hiding}{aside}")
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

fn row([state, sent, received, stored, player]: [&str; 5]) -> String {
    format!("{state:7}  {sent:>9}  {received:>12}  {stored:>12}  {player}")
}

fn report(report: &PlayerReport, json: bool) -> String {
    let PlayerReport { player, nodes, sent_per_second, received_per_second, stored_bytes, accused_by, banned, .. } =
        report;
    if json {
        let line = serde_json::json!({
            "player": player, "nodes": nodes, "sent_per_second": sent_per_second, "received_per_second": received_per_second,
            "stored_bytes": stored_bytes, "accused_by": accused_by, "banned": banned,
        });
        return line.to_string();
    }
    let state = match (banned, nodes) {
        (true, _) => "banned",
        (_, 0) => "offline",
        _ => "online",
    };
    let accusers =
        if accused_by.is_empty() { String::new() } else { format!(", accused of forgery by {accused_by:?}") };
    let [sent, received, stored] = [sent_per_second, received_per_second, stored_bytes].map(u64::to_string);
    row([state, &sent, &received, &stored, &format!("{player:?}{accusers}")])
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
