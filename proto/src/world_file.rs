//! The TOML file that describes a world.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::wire::{self, Access};
use crate::{Admission, Bounds, Error, Grouping, Position, Result, Rules, Settings, text};

/// Keeps squared distances far from overflow.
const FARTHEST: f64 = 1e15;
const NARROWEST: f64 = 1e-6;
const RULES: usize = 256;

/// A world's settings and rules. The default is what an empty file gives.
#[derive(Clone, Debug, PartialEq)]
pub struct WorldFile {
    settings: Settings,
    rules: Vec<wire::Rule>,
    terms: wire::Terms,
}

impl Default for WorldFile {
    fn default() -> Self {
        Self { settings: Settings::default(), rules: Rules::defaults(), terms: wire::Terms::default() }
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

    fn whole(&self, value: Option<Spanned<i64>>, range: RangeInclusive<i64>, default: u64) -> Result<u64> {
        match value {
            None => Ok(default),
            Some(value) if range.contains(value.get_ref()) => Ok(value.into_inner() as u64),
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
}

impl FromStr for WorldFile {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let source = Source(text.trim_start_matches('\u{feff}'));
        let keys: Keys = toml::from_str(source.0).map_err(|error| {
            let plain = error
                .message()
                .replace("i64", "a whole number")
                .replace("f64", "a number")
                .replace("map, expected a sequence", "table, expected a list; a rule starts with [[rule]]");
            source.error(error.span().unwrap_or_default(), &plain)
        })?;
        let Self { settings: default, mut rules, .. } = Self::default();
        if let Some(name) = keys
            .name
            .as_ref()
            .filter(|name| !(1..=128).contains(&name.get_ref().len()) || name.get_ref().contains(char::is_control))
        {
            return Err(source.error(name.span(), "a name is 1 to 128 bytes on one line"));
        }
        let settings = Settings {
            bounds: source.bounds(&keys, default.bounds)?,
            name: keys.name.map_or(default.name, Spanned::into_inner),
            grouping: keys.grouping.unwrap_or(default.grouping),
            group_size: source.whole(keys.group_size, 2..=255, default.group_size as u64)? as usize,
            replicas: source.whole(keys.replicas, 1..=crate::limits::REPLICAS.into(), default.replicas as u64)?
                as usize,
            admission: keys.admission.unwrap_or(default.admission),
            write_rate: source.whole(keys.write_rate, 1..=1_000_000_000, default.write_rate.into())? as u32,
            stored_bytes: source.whole(keys.stored_bytes, 1024..=i64::MAX, default.stored_bytes)?,
            upload_timeout: Duration::from_secs(source.whole(
                keys.upload_timeout,
                2..=86_400,
                default.upload_timeout.as_secs(),
            )?),
            forget_after: Duration::from_secs(source.whole(
                keys.forget_after,
                10..=u32::MAX.into(),
                default.forget_after.as_secs(),
            )?),
            ..default
        };
        let stated = |value: Option<_>, range| {
            value.map(|value| source.whole(Some(value), range, 0).map(|whole| whole as u32)).transpose()
        };
        let terms = wire::Terms {
            read_rate: stated(keys.read_rate, 1..=1_000_000_000)?,
            reauthenticate_after: stated(keys.reauthenticate_after, 0..=u32::MAX.into())?,
            hide_addresses: keys.hide_addresses,
        };
        let mut settings = wire::Settings::from(&settings);
        terms.apply(&mut settings);
        let mut histories = Vec::new();
        for keys in keys.rule {
            let span = keys.prefix.span();
            let rule = wire::Rule {
                prefix: keys.prefix.into_inner(),
                write: keys.write.map_or(0, |access| access as i32),
                read: keys.read.map_or(0, |access| access as i32),
                guarded: keys.guarded,
                together: keys.together,
                history: stated(keys.history, 0..=crate::limits::HISTORY.into())?,
            };
            Rules::new(std::slice::from_ref(&rule)).map_err(|error| source.error(span.clone(), error))?;
            if rules.len() == RULES {
                return Err(source.error(span, format!("a world has at most {RULES} rules")));
            }
            histories.extend(rule.history.map(|_| (rule.prefix.clone(), span)));
            rules.push(rule);
        }
        let all = Rules::new(&rules)?;
        if let Some((_, span)) = histories.into_iter().find(|(prefix, _)| all.keeps_history_in_vain(prefix)) {
            return Err(source.error(span, "only guarded objects have a history; give this rule guarded = true"));
        }
        Ok(Self { settings: settings.into(), rules, terms })
    }
}

impl WorldFile {
    /// Parses a file's bytes: UTF-8 or UTF-16, with any line ends.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        text::decode(bytes).map_err(|why| Error::BadRequest(format!("world file, {why}")))?.parse()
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
}

impl Genesis for WorldFile {
    fn rules(&self) -> &[wire::Rule] {
        &self.rules
    }

    fn terms(&self) -> wire::Terms {
        self.terms
    }

    fn genesis(&self) -> wire::World {
        let editions = vec![wire::Edition { since: 0, rules: self.rules.clone() }];
        wire::World { revision: 1, settings: Some((&self.settings).into()), editions, ..Default::default() }
    }
}
