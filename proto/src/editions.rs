//! Keeping the editions of the rules few.
//!
//! A record is judged by the edition of its own time, for as long as it is stored. So an old edition cannot be dropped, but two can
//! become one that allows whatever either did.

use crate::rules::{Part, Rule};
use crate::wire::{self, Access};
use crate::{Result, Rules};

/// The editions that a map keeps.
pub const EDITIONS: usize = 8;

/// Merges past editions until at most [`EDITIONS`] are left: each time, the two neighbours that were in force for the shortest time.
pub fn thin_editions(editions: &mut Vec<wire::Edition>) -> Result<()> {
    while editions.len() > EDITIONS {
        let span = |at: &usize| editions[at + 2].since.saturating_sub(editions[*at].since);
        let at = (0..editions.len() - 2).min_by_key(span).unwrap_or(0);
        let later = editions.remove(at + 1);
        editions[at].rules = either(&Rules::new(&editions[at].rules)?, &Rules::new(&later.rules)?);
    }
    Ok(())
}

/// What the rules with one pattern say together of who may write.
fn fields(rules: &Rules, pattern: &[Part]) -> (Access, Access, Option<bool>) {
    let over = |old, new| if new == Access::Inherited { old } else { new };
    let same = rules.0.iter().filter(|rule| rule.pattern == pattern).map(|rule| &rule.fields);
    same.fold((Access::Inherited, Access::Inherited, None), |(write, read, guarded), rule| {
        (over(write, rule.write()), over(read, rule.read()), rule.guarded.or(guarded))
    })
}

/// Rules that allow every write which one of these does. They keep what the two agree on.
fn either(one: &Rules, other: &Rules) -> Vec<wire::Rule> {
    let laxer = |a, b| match (a, b) {
        _ if a == b => a,
        (Access::Studio, laxer) | (laxer, Access::Studio) => laxer,
        _ => Access::Anyone,
    };
    let mut merged: Vec<Rule> = Vec::new();
    for Rule { pattern, fields: wire::Rule { prefix, .. } } in one.0.iter().chain(&other.0) {
        if merged.iter().all(|rule| rule.pattern != *pattern) {
            let (a, b) = (fields(one, pattern), fields(other, pattern));
            let guarded = if a.2 == b.2 { a.2 } else { [a.2, b.2].contains(&Some(false)).then_some(false) };
            let (write, read) = (laxer(a.0, b.0).into(), laxer(a.1, b.1).into());
            let fields = wire::Rule { prefix: prefix.clone(), write, read, guarded, ..Default::default() };
            merged.push(Rule { pattern: pattern.clone(), fields });
        }
    }
    // A rule that only allows is needed only where another forbids.
    let forbids = |rule: &Rule| {
        let restricts = |access| matches!(access, Access::Player | Access::Studio);
        restricts(rule.fields.write()) || restricts(rule.fields.read()) || rule.fields.guarded == Some(true)
    };
    let says_anything = |rule: &Rule| (rule.fields.write, rule.fields.read, rule.fields.guarded) != (0, 0, None);
    let encloses =
        |outer: &Rule, inner: &Rule| outer.pattern.len() <= inner.pattern.len() && outer.overlaps(inner, usize::MAX);
    let is_needed =
        |rule: &&Rule| says_anything(rule) && merged.iter().any(|outer| forbids(outer) && encloses(outer, rule));
    merged.iter().filter(is_needed).map(|rule| rule.fields.clone()).collect()
}
