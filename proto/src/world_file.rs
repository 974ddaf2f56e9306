//! The TOML file that describes a world.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Spanned;

use crate::rules::{PLAYER, Rule};
use crate::wire::{self, Access};
use crate::{
    Admission, Alteration, Bounds, Error, Grouping, NameKey, Position, Result, Rules, Settings, World, alteration, text,
};

/// Keeps squared distances far from overflow.
const FARTHEST: f64 = 1e15;
const NARROWEST: f64 = 1e-6;
const RULES: usize = 256;
/// What patterns and placeholders are written with elsewhere. In a prefix, they would match only themselves.
const WILDCARDS: [char; 9] = ['*', '?', '[', ']', '<', '>', '$', '|', '\\'];

/// A world's settings and rules.
#[derive(Clone, Debug, PartialEq)]
pub struct WorldFile {
    settings: Settings,
    rules: Vec<wire::Rule>,
    terms: wire::Terms,
    /// The keys that the file states.
    stated: Vec<String>,
}

impl Default for WorldFile {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            rules: Rules::defaults(),
            terms: wire::Terms::default(),
            stated: Vec::new(),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    name: Option<Spanned<String>>,
    min: Option<Spanned<Vec<f64>>>,
    max: Option<Spanned<Vec<f64>>>,
    grouping: Option<Grouping>,
    group_size: Option<Spanned<i64>>,
    replicas: Option<Spanned<i64>>,
    admission: Option<Admission>,
    write_rate: Option<Spanned<i64>>,
    stored_bytes: Option<Spanned<i64>>,
    upload_timeout: Option<Spanned<i64>>,
    forget_after: Option<Spanned<i64>>,
    read_rate: Option<Spanned<i64>>,
    reauthenticate_after: Option<Spanned<i64>>,
    hide_addresses: Option<bool>,
    #[serde(default)]
    rule: Vec<RuleKeys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleKeys {
    prefix: Spanned<String>,
    write: Option<Writers>,
    read: Option<Readers>,
    guarded: Option<bool>,
    together: Option<bool>,
    history: Option<Spanned<i64>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Writers {
    Anyone = Access::Anyone as isize,
    Player = Access::Player as isize,
    Studio = Access::Studio as isize,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Readers {
    Anyone = Access::Anyone as isize,
    Player = Access::Player as isize,
}

/// The file's text, for errors that name a line.
struct Source<'a>(&'a str);

impl Source<'_> {
    fn error(&self, span: Range<usize>, why: impl Display) -> Error {
        let line = self.0.bytes().take(span.start).filter(|b| *b == b'\n').count();
        let shown: String = self.0.lines().nth(line).unwrap_or_default().trim().chars().take(80).collect();
        Error::BadRequest(format!("world file, line {} ({shown:?}): {why}", line + 1))
    }

    fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(self.0).map_err(|error| {
            let plain = error
                .message()
                .replace("i64", "a whole number")
                .replace("f64", "a number")
                .replace("map, expected a sequence", "table, expected a list; a rule starts with [[rule]]");
            self.error(error.span().unwrap_or_default(), &plain)
        })
    }

    fn whole<T: TryFrom<i64>>(&self, value: Option<Spanned<i64>>, range: RangeInclusive<i64>) -> Result<Option<T>> {
        match value {
            None => Ok(None),
            Some(value) if range.contains(value.get_ref()) => Ok(value.into_inner().try_into().ok()),
            Some(value) => {
                Err(self.error(value.span(), format!("it must be from {} to {}", range.start(), range.end())))
            }
        }
    }

    fn bounds(&self, keys: &Keys, default: Bounds) -> Result<Bounds> {
        let corner = |value: &Option<Spanned<Vec<f64>>>, default| match value
            .as_ref()
            .map(|value| (&value.get_ref()[..], value.span()))
        {
            None => Ok(default),
            Some((&[x, y], _)) if x.abs() <= FARTHEST && y.abs() <= FARTHEST => Ok(Position::new(x, y)),
            Some((_, span)) => Err(self.error(span, "a corner is two finite numbers of at most 1e15, as in [0, 0]")),
        };
        let (min, max) = (corner(&keys.min, default.min)?, corner(&keys.max, default.max)?);
        if max.x - min.x < NARROWEST || max.y - min.y < NARROWEST {
            let span = keys.max.as_ref().or(keys.min.as_ref()).map(Spanned::span).unwrap_or_default();
            return Err(self.error(span, format!("max ({max}) must be above min ({min}) in both coordinates")));
        }
        Ok(Bounds { min, max })
    }

    /// The default rules, then the file's.
    fn rules(&self, stated: Vec<RuleKeys>) -> Result<Vec<wire::Rule>> {
        let (mut rules, mut own) = (Rules::defaults(), Vec::new());
        for keys in stated {
            let span = keys.prefix.span();
            let rule = wire::Rule {
                prefix: keys.prefix.into_inner(),
                write: keys.write.map_or(0, |access| access as i32),
                read: keys.read.map_or(0, |access| access as i32),
                guarded: keys.guarded,
                together: keys.together,
                history: self.whole(keys.history, 0..=crate::limits::HISTORY.into())?,
            };
            if rules.len() == RULES {
                return Err(self.error(span, format!("a world has at most {RULES} rules")));
            }
            let parsed = Rules::new(std::slice::from_ref(&rule)).map_err(|error| self.error(span.clone(), error))?;
            own.extend(parsed.0.into_iter().map(|parsed| (parsed, span.clone())));
            rules.push(rule);
        }
        let all = Rules::new(&rules)?;
        let fault = own.into_iter().find_map(|(rule, span)| Some(self.error(span, why_futile(&rule, &all)?)));
        fault.map_or(Ok(rules), Err)
    }
}

/// Why a rule cannot mean what it says, if it cannot.
fn why_futile(rule: &Rule, all: &Rules) -> Option<&'static str> {
    let (fields, name) = (&rule.fields, rule.prefix_for(PLAYER.as_bytes()));
    let (policy, mut components) = (all.policy(&name), fields.prefix.split('/'));
    let differ = |one: i32, other: i32| one != 0 && other != 0 && one != other;
    let contradicts = |other: &wire::Rule| {
        differ(fields.write, other.write)
            || differ(fields.read, other.read)
            || fields.guarded.zip(other.guarded).is_some_and(|(one, other)| one != other)
            || fields.together.zip(other.together).is_some_and(|(one, other)| one != other)
            || fields.history.zip(other.history).is_some_and(|(one, other)| one != other)
    };
    let later = all.0.iter().rev().take_while(|other| *other != rule);
    Some(if fields.prefix.contains(WILDCARDS) || components.clone().any(|text| text.starts_with(':')) {
        "a prefix covers all the names under it, and its only placeholder is {player}; so write /shop, not /shop/*, and /homes/{player}, not /homes/:name. For a name that has such a character, escape it, as %2A for *"
    } else if components.any(|text| text.trim() != text) {
        "a component starts or ends with a space; if the names do too, write it as %20"
    } else if !rule.pattern.is_empty() && name.clone().for_object().is_err() {
        "no object has a name with a v= or seg= component"
    } else if *fields == (wire::Rule { prefix: fields.prefix.clone(), ..Default::default() }) {
        "the rule has a prefix and says nothing of it; give it write, read, guarded, history or together"
    } else if later.filter(|other| other.pattern == rule.pattern).any(|other| contradicts(&other.fields)) {
        "a later rule with the same prefix says otherwise; keep one of them"
    } else if fields.write() == Access::Anyone && policy.reader.is_some() {
        "these names are private, and nobody writes what they cannot read; add read = \"anyone\", or leave write out"
    } else if fields.history > Some(0) && !policy.guarded {
        "only guarded objects have a history; give this rule guarded = true"
    } else {
        return None;
    })
}

impl FromStr for WorldFile {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let source = Source(text.trim_start_matches('\u{feff}'));
        let (keys, stated): (Keys, toml::Table) = (source.parse()?, source.parse()?);
        if stated.is_empty() {
            return Err(Error::BadRequest("the world file is empty, which would leave the world open to whoever has an invite, with no rule of yours; if that is meant, write admission = \"invite\" in it".into()));
        }
        let default = Settings::default();
        if let Some(name) = keys
            .name
            .as_ref()
            .filter(|name| !(1..=128).contains(&name.get_ref().len()) || name.get_ref().contains(char::is_control))
        {
            return Err(source.error(name.span(), "a name is 1 to 128 bytes on one line"));
        }
        let seconds = |value, range| Ok::<_, Error>(source.whole(value, range)?.map(Duration::from_secs));
        let mut settings = wire::Settings::from(&Settings {
            bounds: source.bounds(&keys, default.bounds)?,
            grouping: keys.grouping.unwrap_or(default.grouping),
            group_size: source.whole(keys.group_size, 2..=255)?.unwrap_or(default.group_size),
            upload_timeout: seconds(keys.upload_timeout, 2..=86_400)?.unwrap_or(default.upload_timeout),
            forget_after: seconds(keys.forget_after, 10..=u32::MAX.into())?.unwrap_or(default.forget_after),
            ..default
        });
        let terms = wire::Terms {
            name: keys.name.map(Spanned::into_inner),
            tickets: keys.admission.map(|admission| admission == Admission::Ticket),
            replicas: source.whole(keys.replicas, 1..=crate::limits::REPLICAS.into())?,
            write_rate: source.whole(keys.write_rate, 1..=1_000_000_000)?,
            stored_bytes: source.whole(keys.stored_bytes, 1024..=i64::MAX)?,
            read_rate: source.whole(keys.read_rate, 1..=1_000_000_000)?,
            reauthenticate_after: source.whole(keys.reauthenticate_after, 0..=u32::MAX.into())?,
            hide_addresses: keys.hide_addresses,
        };
        terms.apply(&mut settings);
        let (rules, stated) = (source.rules(keys.rule)?, stated.into_iter().map(|(key, _)| key).collect());
        Ok(Self { settings: settings.into(), rules, terms, stated })
    }
}

impl WorldFile {
    /// Parses a file's bytes: UTF-8, or UTF-16 with a byte-order mark.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        text::decode(bytes).map_err(|why| Error::BadRequest(format!("world file: {why}")))?.parse()
    }

    /// The settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }
}

/// A world file as the directory takes it. The SDK does not export it.
pub trait Genesis: Sized {
    /// The default rules, then the file's.
    fn rules(&self) -> &[wire::Rule];

    /// Those of the settings that can change later, as far as the file states them.
    fn terms(&self) -> wire::Terms;

    /// The world before anything has happened in it.
    fn genesis(&self) -> wire::World;

    /// What it would change in a world that exists. It fails if it states what cannot change.
    fn alterations(&self, world: &World) -> Result<Vec<Alteration>>;
}

impl Genesis for WorldFile {
    fn rules(&self) -> &[wire::Rule] {
        &self.rules
    }

    fn terms(&self) -> wire::Terms {
        self.terms.clone()
    }

    fn alterations(&self, world: &World) -> Result<Vec<Alteration>> {
        let mut fixed = alteration::of_fixed_settings([&world.settings, &self.settings]);
        if let Some(Alteration { key, from, to, .. }) = fixed.find(|fixed| self.stated.contains(&fixed.key)) {
            return Err(Error::BadRequest(format!(
                "the world file has {key} = {to}, and that cannot change in a world that exists; nothing was applied. Make it {from} or leave it out, or create a new world"
            )));
        }
        let mut settings = wire::Settings::from(&world.settings);
        self.terms.apply(&mut settings);
        let of_rules = alteration::of_rules([world.rules(), &Rules::new(&self.rules)?]);
        Ok(alteration::of_settings([&world.settings, &settings.into()]).chain(of_rules).collect())
    }

    fn genesis(&self) -> wire::World {
        let editions = vec![wire::Edition { since: 0, rules: self.rules.clone() }];
        let settings = Some((&self.settings).into());
        wire::World { revision: 1, settings, editions, invites: wire::Pass::FIRST, ..Default::default() }
    }
}
