//! What the other crates' property tests share.

use proptest::test_runner::{Config, RngSeed};

/// So that a property test repeats exactly from run to run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// What random bytes would take too long to spell.
const WORDS: [&str; 12] = [
    "0",
    "-1",
    "65536",
    "4294967296",
    "9223372036854775807",
    "18446744073709551615",
    "1e400",
    "null",
    "../",
    "\u{feff}",
    "\u{20ac}",
    "\r\n",
];

/// Gives `check` each sample, and then damaged copies of them. It fails by panicking.
#[cfg(not(fuzzing))]
pub fn fuzz(samples: &[impl AsRef<[u8]>], check: impl Fn(&[u8])) {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    samples.iter().for_each(|sample| check(sample.as_ref()));
    let word = select(&WORDS[..]).prop_map(|word| word.as_bytes().to_vec());
    let new = prop_oneof![word, prop::collection::vec(any::<u8>(), 0..3)];
    let inputs = (0..samples.len(), prop::collection::vec((any::<Index>(), 0..3usize, new), 1..4));
    let result =
        proptest::test_runner::TestRunner::new(seeded(128)).run(&inputs, |(own, edits)| {
            let mut bytes = samples[own].as_ref().to_vec();
            for (place, cut, new) in edits {
                let start = place.index(bytes.len() + 1);
                bytes.splice(start..bytes.len().min(start + cut), new);
            }
            check(&bytes);
            Ok(())
        });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Under `scripts/fuzz`, libFuzzer does the damage. The working folder is its own.
#[cfg(fuzzing)]
pub fn fuzz(samples: &[impl AsRef<[u8]>], check: impl Fn(&[u8])) {
    for (index, sample) in samples.iter().enumerate() {
        std::fs::write(format!("corpus/sample-{index}"), sample).expect("a sample can be written");
    }
    let quoted = WORDS.map(|word| {
        format!("\"{}\"", String::from_iter(word.bytes().map(|byte| format!("\\x{byte:02x}"))))
    });
    std::fs::write("words", quoted.join("\n")).expect("the words can be written");
    let check = std::panic::AssertUnwindSafe(check);
    bolero::check!()
        .with_max_len(usize::MAX)
        .with_shrink_time(Default::default())
        .for_each(move |bytes: &[u8]| (*check)(bytes));
}
