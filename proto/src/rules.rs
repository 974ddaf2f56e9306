//! Who may write and read a name, and how it is kept.

use crate::name::{GENERIC, VERSION};
use crate::uri::parse_component;
use crate::wire::{self, Access};
use crate::{Error, Name, Result, Role, limits};

pub(crate) const PLAYER: &str = "{player}";
/// The earlier versions of a save that are kept unless a world says otherwise.
const SAVES: u32 = 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Part {
    Literal(u16, Vec<u8>),
    Player,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rule {
    pub(crate) pattern: Vec<Part>,
    pub(crate) fields: wire::Rule,
}

impl Rule {
    fn parse(fields: &wire::Rule) -> Result<Self> {
        let bad = |why: &str| Error::BadRequest(format!("bad rule for {:?}: {why}", fields.prefix));
        if fields.history > Some(limits::HISTORY) {
            return Err(bad(&format!("history must be from 0 to {}", limits::HISTORY)));
        }
        // Checks the slashes and the limits.
        fields.prefix.replace(PLAYER, "p").parse::<Name>()?;
        let part = |text: &str| match text {
            PLAYER => Ok(Part::Player),
            _ if text.contains(['{', '}']) => Err(bad("the only placeholder is {player}, as a whole component")),
            _ => parse_component(text).map(|(kind, value)| Part::Literal(kind, value)).map_err(bad),
        };
        let pattern =
            fields.prefix.split('/').skip(1).filter(|text| !text.is_empty()).map(part).collect::<Result<Vec<_>>>()?;
        match pattern.iter().filter(|part| **part == Part::Player).count() {
            0 if [fields.write(), fields.read()].contains(&Access::Player) => {
                Err(bad("\"player\" needs {player} in the prefix"))
            }
            0 | 1 => Ok(Self { pattern, fields: fields.clone() }),
            _ => Err(bad("{player} may stand only once")),
        }
    }

    /// Whether the pattern and the name agree as far as both go.
    fn agrees(&self, name: &Name) -> bool {
        self.pattern.iter().zip(name.components()).all(|(part, component)| match part {
            Part::Literal(kind, value) => *kind == component.kind && value == component.value,
            // A typed component too, or a player named `t=1` who forgot to escape it would save where anyone may write.
            Part::Player => true,
        })
    }

    pub(crate) fn prefix_for(&self, player: &[u8]) -> Name {
        self.pattern.iter().fold(Name::root(), |name, part| match part {
            Part::Literal(kind, value) => name.with(*kind, value),
            Part::Player => name.with(GENERIC, player),
        })
    }

    /// Whether some name agrees with both patterns in its first `length` components.
    pub(crate) fn overlaps(&self, other: &Self, length: usize) -> bool {
        let mut pairs = self.pattern.iter().zip(&other.pattern).take(length);
        pairs.all(|(one, other)| one == other || [one, other].contains(&&Part::Player))
    }

    /// Which of its components is `{player}`.
    pub(crate) fn placeholder(&self) -> Option<usize> {
        self.pattern.iter().position(|part| *part == Part::Player)
    }

    fn player<'a>(&self, name: &'a Name) -> Option<&'a [u8]> {
        name.components()
            .nth(self.placeholder()?)
            .map(|component| if component.kind == GENERIC { component.value } else { &[] })
    }
}

/// What the rules say of one name.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Policy<'a> {
    pub(crate) studio_only: bool,
    pub(crate) only_writer: Option<&'a [u8]>,
    /// The player for whom the value is encrypted.
    pub reader: Option<&'a [u8]>,
    /// Whether it changes only by a transaction.
    pub guarded: bool,
    /// The number of leading components that decide its overlay holders, if not all do.
    pub together: Option<usize>,
    /// The earlier versions that are kept, if a rule says.
    pub history: Option<u32>,
}

impl Policy<'_> {
    /// Refuses a writer that the rules do not allow. Nobody may write what they could not read.
    pub fn check_writer(&self, name: &Name, player: &str, role: Role) -> Result<()> {
        let other = [self.only_writer, self.reader].into_iter().flatten().find(|only| *only != player.as_bytes());
        let who = match other {
            _ if role.is_studio() => return Ok(()),
            _ if self.studio_only => "the studio".into(),
            Some(only) => format!("player {:?}", String::from_utf8_lossy(only)),
            None => return Ok(()),
        };
        Err(Error::Forbidden(format!("only {who} may write {name}, and this is player {player:?}")))
    }
}

/// One edition of a world's rules.
#[derive(Clone, Debug, PartialEq)]
pub struct Rules(pub(crate) Vec<Rule>);

impl Rules {
    /// The rules that every world has, before its own.
    pub fn defaults() -> Vec<wire::Rule> {
        let rule = |prefix: &str, write: Access| wire::Rule {
            prefix: prefix.into(),
            write: write.into(),
            ..Default::default()
        };
        let players = |prefix| wire::Rule { together: Some(true), ..rule(prefix, Access::Player) };
        vec![
            rule("/", Access::Anyone),
            rule("/studio", Access::Studio),
            wire::Rule { guarded: Some(true), ..rule("/guarded", Access::Inherited) },
            players("/players/{player}"),
            wire::Rule {
                read: Access::Player.into(),
                guarded: Some(true),
                history: Some(SAVES),
                ..players("/players/{player}/save")
            },
        ]
    }

    /// Parses rules. Of two with one prefix, the later one's fields win.
    pub fn new(rules: &[wire::Rule]) -> Result<Self> {
        let mut rules = rules.iter().map(Rule::parse).collect::<Result<Vec<_>>>()?;
        // Least specific first: shorter before longer, and `{player}` before a literal.
        rules.sort_by_cached_key(|rule| {
            (rule.pattern.len(), rule.pattern.iter().map(|part| *part != Part::Player).collect::<Vec<_>>())
        });
        Ok(Self(rules))
    }

    /// The rules that apply to a name, least specific first. A large value's segments go by their object's.
    fn over(&self, name: &Name) -> impl Iterator<Item = &Rule> {
        let length = name.components().take_while(|component| component.kind != VERSION).count();
        self.0.iter().filter(move |rule| rule.pattern.len() <= length && rule.agrees(name))
    }

    /// The player whose own a name is: it is in that player's export, erasure and offline copies.
    ///
    /// That is the one who alone may read or write it. Failing that, it is the one whom a `{player}` names, unless a
    /// rule that spells that component out says who writes.
    pub fn whose<'a>(&self, name: &'a Name) -> Option<&'a [u8]> {
        let (mut named, mut spelt) = (None, 0);
        for rule in self.over(name) {
            match rule.placeholder() {
                Some(at) if at >= spelt => named = rule.player(name),
                None if rule.fields.write() != Access::Inherited => (named, spelt) = (None, rule.pattern.len()),
                _ => {}
            }
        }
        let policy = self.policy(name);
        policy.reader.or(policy.only_writer).or(named)
    }

    /// Whether a name is this player's own.
    pub fn is_of(&self, name: &Name, player: &str) -> bool {
        self.whose(name) == Some(player.as_bytes())
    }

    /// Prefixes that cover a player's own names, of which none is under another. They may have others' names too.
    pub fn prefixes_of(&self, player: &str) -> Vec<Name> {
        let personal = self.0.iter().filter(|rule| rule.pattern.contains(&Part::Player));
        outermost(personal.map(|rule| rule.prefix_for(player.as_bytes())).collect())
    }

    /// What applies to `name`.
    pub fn policy<'a>(&self, name: &'a Name) -> Policy<'a> {
        let mut policy = Policy::default();
        for rule in self.over(name) {
            let player = |access| rule.player(name).filter(|_| access == Access::Player);
            let (write, read) = (rule.fields.write(), rule.fields.read());
            if write != Access::Inherited {
                (policy.studio_only, policy.only_writer) = (write == Access::Studio, player(write));
            }
            if read != Access::Inherited {
                policy.reader = player(read);
            }
            policy.guarded = rule.fields.guarded.unwrap_or(policy.guarded);
            policy.history = rule.fields.history.or(policy.history);
            if let Some(together) = rule.fields.together {
                // The outer prefix stays, so that it too is listed from one set of holders.
                policy.together = policy.together.or(Some(rule.pattern.len())).filter(|_| together);
            }
        }
        policy
    }

    /// The prefix whose holders hold everything under `prefix`, if there is one.
    pub fn gathering(&self, prefix: &Name) -> Option<Name> {
        let length = prefix.components().count();
        let scatters =
            |rule: &Rule| rule.fields.together == Some(false) && rule.pattern.len() > length && rule.agrees(prefix);
        self.policy(prefix).together.filter(|_| !self.0.iter().any(scatters)).map(|depth| prefix.prefix(depth))
    }

    /// Whether `other` would keep `name` differently: guarded, encrypted or placed.
    pub fn keeps_differently(&self, other: &Rules, name: &Name) -> bool {
        let (old, new) = (self.policy(name), other.policy(name));
        (old.guarded, old.reader, old.together) != (new.guarded, new.reader, new.together)
    }

    /// Prefixes that cover every name which `other` might keep differently.
    pub fn suspect_prefixes(&self, other: &Rules) -> Vec<Name> {
        let keeping = |rule: &Rule| (rule.pattern.clone(), rule.fields.read, rule.fields.guarded, rule.fields.together);
        let all = |rules: &Rules, like: &Rule| {
            rules
                .0
                .iter()
                .filter(|rule| rule.pattern == like.pattern)
                .map(keeping)
                .filter(|k| (k.1, k.2, k.3) != (0, None, None))
                .collect::<Vec<_>>()
        };
        let literal_start = |rule: &Rule| {
            let literals = rule
                .pattern
                .iter()
                .map_while(|part| if let Part::Literal(kind, value) = part { Some((*kind, value)) } else { None });
            literals.fold(Name::root(), |name, (kind, value)| name.with(kind, value))
        };
        let changed = self.0.iter().chain(&other.0).filter(|rule| all(self, rule) != all(other, rule));
        outermost(changed.map(literal_start).collect())
    }
}

fn outermost(mut prefixes: Vec<Name>) -> Vec<Name> {
    prefixes.sort();
    prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
    prefixes
}
