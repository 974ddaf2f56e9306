//! Applying a world file to a world that exists.

use amphora_proto::wire::admin_request::Action;
use amphora_proto::{Alteration, Error, Genesis, Refusals, Result, Rules, WorldFile, wire};

use crate::{Node, Operator};

impl Operator {
    /// What [`Operator::apply_rules`] would change. It fails if the file states a setting that cannot change, such as `min`.
    pub async fn compare_rules(&self, file: &WorldFile) -> Result<Vec<Alteration>> {
        compare(&self.node, file).await
    }

    /// Replaces the world's rules with a file's, and applies the settings that it states.
    ///
    /// It changes nothing if that would drop a protection, as when the file lacks a rule that the world has, or if `guarded`, `read` or `together` would change for an object that exists.
    pub async fn apply_rules(&self, file: &WorldFile) -> Result<()> {
        apply(&self.node, file, false).await.map(drop)
    }

    /// The same, but it may drop protections.
    pub async fn loosen_rules(&self, file: &WorldFile) -> Result<()> {
        apply(&self.node, file, true).await.map(drop)
    }
}

async fn compare(node: &Node, file: &WorldFile) -> Result<Vec<Alteration>> {
    node.peer().session.refresh().await?;
    file.alterations(&node.peer().session.world())
}

/// Returns what has changed. The node has the world's key.
pub(crate) async fn apply(node: &Node, file: &WorldFile, loosen: bool) -> Result<Vec<Alteration>> {
    let alterations = compare(node, file).await?;
    let mut dropped = alterations.iter().filter(|alteration| alteration.loosens && !loosen);
    if let Some(Alteration { key, from, to, .. }) = dropped.next() {
        let more = Some(dropped.count()).filter(|more| *more > 0).map(|more| format!(", and {more} more"));
        return Err(Error::BadRequest(format!(
            "the world file would drop a protection ({key}: {from} -> {to}{}), so nothing was applied. A file replaces all earlier rules: put those in it too or, if this is meant, give --loosen",
            more.unwrap_or_default()
        )));
    }
    let (world, new) = (node.peer().session.world(), Rules::new(file.rules())?);
    if *world.rules() != new {
        check_objects(node, world.rules(), &new).await?;
        let edition = wire::Edition { since: 0, rules: file.rules().to_vec() };
        node.administer(Action::Rules(edition), node.timeout()).await?;
    }
    let mut settings = wire::Settings::from(&world.settings);
    file.terms().apply(&mut settings);
    if world.settings != settings.into() {
        node.administer(Action::Terms(file.terms()), node.timeout()).await?;
    }
    Ok(alterations)
}

/// Refuses rules under which a plain object would no longer be found. The directory sees to the guarded ones.
async fn check_objects(node: &Node, old: &Rules, new: &Rules) -> Result<()> {
    for prefix in old.suspect_prefixes(new) {
        node.check_holders(&format!("the objects under {prefix} cannot be checked against the new rules"))?;
        if let Some(object) =
            node.list(prefix).all().await?.iter().find(|object| old.keeps_differently(new, object.name()))
        {
            return Err(Error::rules_in_use(object.name()));
        }
    }
    Ok(())
}
