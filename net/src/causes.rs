//! Another crate's error in full.

use std::error::Error;

/// An error's words, and then those of each of its causes. libp2p's errors often have none of their own.
pub(crate) fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut parts: Vec<String> = Vec::new();
    for words in std::iter::successors(Some(error), |error| (*error).source()).map(ToString::to_string) {
        if !words.is_empty() && !parts.last().is_some_and(|last| last.contains(&words)) {
            parts.push(words);
        }
    }
    parts.join(": ")
}

#[cfg(test)]
mod tests {
    use std::io;

    use libp2p::core::transport::TransportError;

    use super::*;

    #[test]
    fn a_transport_s_silent_error_gives_its_cause_once() {
        let error = io::Error::other(TransportError::Other(io::Error::other("no such option")));
        assert_eq!(with_causes(&error), "no such option");
    }
}
