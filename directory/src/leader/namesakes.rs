//! Names that people would take for one another, after Unicode's UTS #39.
//!
//! The index is in memory and is built from the names, so a later version of Unicode needs no migration.

use std::collections::HashMap;
use std::sync::Arc;

use amphora_proto::{Error, Result};
use icu_properties::CodePointSetData;
use icu_properties::props::DefaultIgnorableCodePoint;
use unicode_normalization::UnicodeNormalization;
use unicode_security::skeleton;

use crate::leader::applicant::RESERVED;

/// It shows nothing, though Unicode takes it for a symbol.
const BLANK_BRAILLE: char = '\u{2800}';

/// A name in one spelling, without what does not show.
fn visible(name: &str) -> String {
    let ignorable = CodePointSetData::new::<DefaultIgnorableCodePoint>();
    let shown: String = name.chars().filter(|c| !ignorable.contains(*c)).nfkc().collect();
    let words = shown.split(|c: char| c.is_whitespace() || c == BLANK_BRAILLE).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ")
}

/// How a name looks in any case, as it is, and in capitals. Two names that share one of these are namesakes.
fn looks(name: &str) -> [String; 3] {
    let (name, fold) = (visible(name), |text: &str| text.to_uppercase().to_lowercase());
    let shape = |text: &str| skeleton(text).collect::<String>();
    // The first is marked apart, or `Lan` in any case would meet `Ian` as it is.
    [format!("\0{}", shape(&fold(&shape(&fold(&name))))), shape(&name), shape(&name.to_uppercase())]
}

/// A name that somebody has typed, and perhaps mistyped.
pub(crate) struct Typed {
    lowered: String,
    looks: [String; 3],
}

impl Typed {
    pub(crate) fn new(name: &str) -> Self {
        Self { lowered: name.to_lowercase(), looks: looks(name) }
    }

    /// The slips of the finger that part it from a name, if they are few. A namesake takes none.
    pub(crate) fn slips_to(&self, name: &str) -> Option<usize> {
        let is_namesake = || looks(name).iter().any(|look| self.looks.contains(look));
        let slips = strsim::osa_distance(&self.lowered, &name.to_lowercase());
        if !name.starts_with("guest-") && is_namesake() {
            Some(0)
        } else {
            Some(slips).filter(|slips| *slips <= (name.len() / 3).clamp(1, 2))
        }
    }
}

/// The names that are taken or reserved, by their looks.
pub(crate) struct Namesakes(HashMap<String, Arc<str>>);

impl Namesakes {
    pub(crate) fn new() -> Self {
        let mut reserved = Self(HashMap::new());
        RESERVED.into_iter().for_each(|name| reserved.add(name));
        reserved
    }

    pub(crate) fn add(&mut self, name: &str) {
        let shared: Arc<str> = name.into();
        for look in looks(name).into_iter().filter(|_| !name.starts_with("guest-")) {
            self.0.entry(look).or_insert_with(|| shared.clone());
        }
    }

    /// Takes back a name that was added for a player who then did not get it.
    pub(crate) fn remove(&mut self, name: &str) {
        for look in looks(name) {
            if self.0.get(&look).is_some_and(|taken| **taken == *name) {
                self.0.remove(&look);
            }
        }
    }

    /// Refuses a new name that resembles another.
    pub(crate) fn check(&self, name: &str) -> Result<()> {
        let (own, guest) = (looks(name), looks("guest-"));
        let why = match own.iter().find_map(|look| self.0.get(look).filter(|taken| ***taken != *name)) {
            Some(taken) if RESERVED.contains(&&**taken) => format!("resembles {taken:?}, which is kept for that role"),
            Some(taken) => format!("resembles {taken:?}, which is another player's"),
            None if own.iter().any(|look| guest.iter().any(|guest| look.starts_with(guest))) => {
                "resembles those that start with \"guest-\", which are kept for guests".into()
            }
            None if own[1].is_empty() => "has nothing in it that shows".into(),
            None => return Ok(()),
        };
        Err(Error::Unauthenticated(format!("the player name {name:?} {why}; pick another name")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_refused_with_the_one_that_it_resembles_and_others_in_any_script_are_not() {
        let mut names = Namesakes::new();
        let distinct = [
            "ada",
            "Zoë",
            "Zoe",
            "bob",
            "Ian",
            "Lan",
            "Straße",
            "Big Al",
            "Ада-7",
            "Οδυσσεύς",
            "李雷",
            "李蕾",
            "さくら",
            "민준",
            "علی\u{200c}رضا",
            "प्रिया",
            "שרה",
            "🐉",
            "p0",
            "p1",
            "p10",
        ];
        for name in distinct {
            assert_eq!(names.check(name), Ok(()), "{name}");
            names.add(name);
        }
        let alike = [
            ("Ada", "ada"),
            ("ad\u{200b}a", "ada"),
            ("\u{430}d\u{430}", "ada"),
            ("ａｄａ", "ada"),
            ("𝐚da\u{3164}", "ada"),
            ("ada\u{2800}", "ada"),
            ("Zoe\u{308}", "Zoë"),
            ("ВОВ", "bob"),
            ("b0b", "bob"),
            ("STRASSE", "Straße"),
            ("Big\u{a0} AI", "Big Al"),
            ("ΟΔΥΣΣΕΎΣ", "Οδυσσεύς"),
            ("Studio", "studio"),
            ("STUDlO", "studio"),
            ("0perator", "operator"),
            ("Guest-1", "guest-"),
            ("\u{200b}", "nothing"),
        ];
        for (name, resembled) in alike {
            let why = names.check(name).expect_err(name).to_string();
            assert!(why.split_once("\" ").unwrap().1.contains(resembled), "{why}");
        }
        names.remove("ada");
        assert_eq!(names.check("Ada"), Ok(()));
    }
}
