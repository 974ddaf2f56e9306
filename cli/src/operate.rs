//! The commands that take an operator token.

use std::io::Write;
use std::time::Duration;

use amphora::{NewInvite, Operator, PlayerReport, WorldFile};
use anyhow::Result;

use crate::arguments::{Dossier, Operate, Player, Token};
use crate::backups;
use crate::process::read_world;

async fn connect(token: &Token) -> Result<Operator> {
    // Boxed, or each command's copy of it would add to a debug build's frame, past the main thread's stack on Windows.
    Ok(Box::pin(Operator::connect(&Operator::read_token(&token.operator)?)).await?)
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
            return backups::export_player(&connect(&token).await?, &name, &file).await;
        }
        Operate::Player(Dossier::Erase(player)) => {
            connect(&player.token).await?.node().erase_player(&named(&player)).await?;
            format!(
                "Erased {:?}. Members and running holders clear their files within a minute, and the rest when they return.\n\
What remains: the shared objects that the player wrote, backups that you have exported or copied elsewhere, and any copy that a hostile holder has kept.",
                named(&player)
            )
        }
        Operate::Demote(player) => {
            connect(&player.token).await?.demote(&named(&player)).await?;
            format!("{:?} no longer has the studio role. Only a ticket made from now on gives it back.", named(&player))
        }
        Operate::Ban { player, in_advance } => {
            let (operator, name) = (connect(&player.token).await?, named(&player));
            if in_advance { operator.ban_in_advance(&name).await } else { operator.ban(&name).await }?;
            format!("Banned {name:?}.")
        }
        Operate::Unban(player) => {
            connect(&player.token).await?.unban(&named(&player)).await?;
            format!("{:?} is no longer banned.", named(&player))
        }
        Operate::Release(player) => {
            let invite = connect(&player.token).await?.release(&named(&player)).await?;
            eprintln!("Released {:?}. This invite admits that name once, to its saves:", named(&player));
            invite
        }
        Operate::Rules { file, world, loosen, token } => {
            let file = read_world(&file.or(world).unwrap_or_default())?;
            apply(&connect(&token).await?, &file, loosen).await?
        }
        Operate::Export { file, token } => return backups::export(&connect(&token).await?, &file).await,
        Operate::Import { file, data, repair, operator } => {
            let token = operator.as_deref().map(Operator::read_token).transpose()?;
            return backups::import(&file, &data, token.as_deref(), repair).await;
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

async fn apply(operator: &Operator, file: &WorldFile, loosen: bool) -> Result<String> {
    let alterations = operator.compare_rules(file).await?;
    // A reader that has had enough must not keep the rules from being applied.
    let _ = alterations.iter().try_for_each(|alteration| writeln!(std::io::stdout(), "{alteration}"));
    if loosen { operator.loosen_rules(file).await } else { operator.apply_rules(file).await }?;
    let hides = file.settings().hide_addresses && alterations.iter().any(|it| it.key == "hide_addresses");
    let hiding = if hides { " Each player hides its address from its next join." } else { "" };
    Ok(if alterations.is_empty() {
        "The world is as the file says already.".into()
    } else {
        format!("Applied.{hiding}")
    })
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
