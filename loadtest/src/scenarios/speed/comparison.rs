//! Rounds of ours beside a rival's, in one fresh world after another, until their ratio repeats.

use anyhow::Result;
use serde_json::json;

use crate::report::Table;
use crate::scenarios::{median, verdict};

/// A ratio repeats if that of the odd worlds is this near to that of the even ones.
const WITHIN: f64 = 0.15;
/// A machine that is still too noisy after so many worlds gets its figures all the same.
const MOST_WORLDS: usize = 8;

/// Our rate and the rival's, measured one after the other.
pub(super) type Round = (f64, f64);

/// One line of the results.
pub(super) struct Comparison {
    ours: &'static str,
    theirs: &'static str,
    unit: &'static str,
    target: Option<f64>,
    /// Those of the odd worlds, and those of the even ones.
    halves: [Vec<Round>; 2],
}

fn ratio(rounds: &[Round]) -> f64 {
    median(rounds.iter().map(|(own, rival)| own / rival).collect())
}

impl Comparison {
    pub(super) fn new(ours: &'static str, theirs: &'static str, unit: &'static str, target: Option<f64>) -> Self {
        Self { ours, theirs, unit, target, halves: Default::default() }
    }

    pub(super) fn table() -> Table {
        let columns =
            ["ours", "beside", "unit", "ours", "theirs", "ratio", "target", "", "rounds", "repeats within, %"];
        Table::new("medians; a ratio is the median of the rounds' ratios", &columns)
    }

    /// By how much the greater half's ratio exceeds the lesser's.
    fn spread(&self) -> f64 {
        let [odd, even] = self.halves.each_ref().map(|half| ratio(half));
        odd.max(even) / odd.min(even) - 1.0
    }

    fn add_to(&self, table: &mut Table) {
        let rounds = self.halves.concat();
        let (own, rival): (Vec<_>, Vec<_>) = rounds.iter().copied().unzip();
        let (ratio, spread) = (ratio(&rounds), 100.0 * self.spread());
        eprintln!("{} beside {}: {ratio:.2}", self.ours, self.theirs);
        let met = self.target.map(|target| verdict(ratio >= target));
        table.row(json!([
            self.ours,
            self.theirs,
            self.unit,
            median(own),
            median(rival),
            ratio,
            self.target,
            met,
            rounds.len(),
            spread
        ]));
    }
}

/// `world` starts one, and returns its rounds for each of the comparisons.
pub(super) async fn repeat<const N: usize>(
    table: &mut Table,
    mut comparisons: [Comparison; N],
    world: impl AsyncFn() -> Result<[Vec<Round>; N]>,
) -> Result<()> {
    for _ in 0..MOST_WORLDS / 2 {
        for half in 0..2 {
            for (comparison, rounds) in comparisons.iter_mut().zip(world().await?) {
                comparison.halves[half].extend(rounds);
            }
        }
        if comparisons.iter().all(|comparison| comparison.spread() <= WITHIN) {
            break;
        }
    }
    comparisons.iter().for_each(|comparison| comparison.add_to(table));
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// The worlds that are started, if ours has these rates in turn and the rival's is 1.
    async fn worlds_for(rates: &[f64]) -> Result<usize> {
        let started = Cell::new(0);
        let world = async || Ok([vec![(rates[started.replace(started.get() + 1) % rates.len()], 1.0); 3]]);
        repeat(&mut Comparison::table(), [Comparison::new("", "", "", None)], world).await?;
        Ok(started.get())
    }

    #[tokio::test]
    async fn worlds_are_added_until_the_ratio_repeats_or_there_are_too_many() -> Result<()> {
        assert_eq!(worlds_for(&[1.0, 1.1]).await?, 2);
        assert_eq!(worlds_for(&[0.5, 1.0, 1.0, 1.1]).await?, 4);
        assert_eq!(worlds_for(&[0.5, 1.0]).await?, MOST_WORLDS);
        Ok(())
    }
}
