//! Seeded property tests and fuzzing, for the other crates' tests.

use proptest::test_runner::{Config, RngSeed};

/// A configuration with a fixed seed, so that a property test repeats exactly from run to run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Edge cases that random bytes would take too long to hit on.
const DICTIONARY: [&str; 12] = [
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

    for sample in samples {
        check(sample.as_ref());
    }
    // An edit removes up to two bytes at some position, and inserts a word or a few random bytes there.
    let word = select(&DICTIONARY[..]).prop_map(|word| word.as_bytes().to_vec());
    let insertion = prop_oneof![word, prop::collection::vec(any::<u8>(), 0..3)];
    let edit = (any::<Index>(), 0..3usize, insertion);
    let inputs = (0..samples.len(), prop::collection::vec(edit, 1..4));

    let mut runner = proptest::test_runner::TestRunner::new(seeded(128));
    let result = runner.run(&inputs, |(sample_index, edits)| {
        let mut bytes = samples[sample_index].as_ref().to_vec();
        for (position, removed_count, insertion) in edits {
            let start = position.index(bytes.len() + 1);
            bytes.splice(start..bytes.len().min(start + removed_count), insertion);
        }
        check(&bytes);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Under `scripts/fuzz`, libFuzzer damages the samples. It reads them, and the dictionary, from the working folder.
#[cfg(fuzzing)]
pub fn fuzz(samples: &[impl AsRef<[u8]>], check: impl Fn(&[u8])) {
    for (index, sample) in samples.iter().enumerate() {
        std::fs::write(format!("corpus/sample-{index}"), sample).expect("a sample can be written");
    }
    let quoted = DICTIONARY.map(|word| {
        format!("\"{}\"", String::from_iter(word.bytes().map(|byte| format!("\\x{byte:02x}"))))
    });
    std::fs::write("words", quoted.join("\n")).expect("the words can be written");
    let check = std::panic::AssertUnwindSafe(check);
    bolero::check!()
        .with_max_len(usize::MAX)
        .with_shrink_time(Default::default())
        .for_each(move |bytes: &[u8]| (*check)(bytes));
}
