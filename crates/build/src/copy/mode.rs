//! The value of `--chmod`: an octal mode, or the symbols of BSD's `chmod` with no umask, as in Docker.

use super::error::CopyError;

const EXECUTE: u32 = 0o111;
const SET_ID: u32 = 0o6000;
const STICKY: u32 = 0o1000;
const EVERYONE: u32 = SET_ID | 0o777;
const OTHERS: u32 = 0o007;
const OPERATORS: [char; 3] = ['+', '-', '='];

#[derive(Debug)]
pub(super) enum ModeChange {
    Octal(u32),
    Symbolic(Vec<Operation>),
}

/// An operator and what follows it. `go=u-w` has two.
#[derive(Debug)]
pub(super) struct Operation {
    /// The bits of the classes of user that it applies to.
    classes: u32,
    operator: char,
    bits: u32,
    /// `X`: the execute bits too, for a folder or a file that somebody could execute.
    has_conditional_execute: bool,
    /// For `u`, `g` or `o` after the operator: how far that class's bits are from the right.
    copied_shift: Option<u32>,
}

impl ModeChange {
    pub(super) fn parse(text: &str) -> Result<Self, CopyError> {
        let change = if text.starts_with(|first: char| first.is_ascii_digit()) {
            u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o7777).map(Self::Octal)
        } else {
            parse_symbols(text).map(Self::Symbolic)
        };
        change.ok_or_else(|| CopyError::InvalidMode(text.to_owned()))
    }

    pub(super) fn apply(&self, original: u32, is_folder: bool) -> u32 {
        let is_executable = is_folder || original & EXECUTE != 0;
        match self {
            Self::Octal(mode) => *mode,
            Self::Symbolic(operations) => {
                operations.iter().fold(original, |mode, next| next.apply(mode, is_executable))
            }
        }
    }

    /// The mode for a destination's missing folders, if this changes it. Docker gives them an octal mode as it is, so
    /// that `--chmod=644` makes a folder that nobody can enter. Here, whoever may read one may also enter it.
    pub(super) fn of_new_folders(&self) -> Option<u32> {
        match self {
            Self::Octal(mode) => Some(mode & 0o777 | (mode & 0o444) >> 2),
            Self::Symbolic(_) => None,
        }
    }
}

fn parse_symbols(text: &str) -> Option<Vec<Operation>> {
    let mut operations = Vec::new();
    for clause in text.split(',') {
        let mut parts = clause.split(OPERATORS);
        let classes = parts.next()?.chars().try_fold(0, |classes, letter| match letter {
            'u' => Some(classes | 0o4700),
            'g' => Some(classes | 0o2070),
            'o' => Some(classes | OTHERS),
            'a' => Some(EVERYONE),
            _ => None,
        })?;
        let classes = if classes == 0 { EVERYONE } else { classes };
        if !clause.contains(OPERATORS) {
            return None;
        }
        let operators = clause.chars().filter(|character| OPERATORS.contains(character));
        for (operator, letters) in operators.zip(parts) {
            operations.push(Operation::parse(classes, operator, letters)?);
        }
    }
    Some(operations)
}

impl Operation {
    fn parse(classes: u32, operator: char, letters: &str) -> Option<Self> {
        let mut operation =
            Self { classes, operator, bits: 0, has_conditional_execute: false, copied_shift: None };
        for letter in letters.chars() {
            match letter {
                'r' => operation.bits |= 0o444,
                'w' => operation.bits |= 0o222,
                'x' => operation.bits |= EXECUTE,
                'X' => operation.has_conditional_execute = true,
                's' => operation.bits |= SET_ID,
                't' if classes == OTHERS => {}
                't' => operation.bits |= STICKY,
                'u' if letters.len() == 1 => operation.copied_shift = Some(6),
                'g' if letters.len() == 1 => operation.copied_shift = Some(3),
                'o' if letters.len() == 1 => operation.copied_shift = Some(0),
                _ => return None,
            }
        }
        Some(operation)
    }

    fn apply(&self, mode: u32, is_executable: bool) -> u32 {
        let (mut bits, classes) = match self.copied_shift {
            Some(shift) => ((mode >> shift & 0o7) * 0o111, self.classes & !SET_ID),
            None => (self.bits, self.classes),
        };
        if self.has_conditional_execute && (is_executable || self.operator == '-') {
            bits |= EXECUTE;
        }
        bits &= classes | STICKY;
        match self.operator {
            '+' => mode | bits,
            '-' => mode & !bits,
            _ => mode & !classes | bits,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn symbols_change_a_mode_as_chmod_does() {
        for (text, original, is_folder, expected) in [
            ("0", 0o755, false, 0),
            ("04750", 0o644, false, 0o4750),
            ("+x", 0o640, false, 0o751),
            ("go-w", 0o666, false, 0o644),
            ("go=", 0o2777, false, 0o700),
            ("u=rwX,go=rX", 0o600, false, 0o644),
            ("u=rwX,go=rX", 0o700, false, 0o755),
            ("u=rwX,go=rX", 0o600, true, 0o755),
            ("=rw,+X", 0o4710, false, 0o777),
            ("a-X", 0o755, true, 0o644),
            ("g=u", 0o2640, false, 0o2660),
            ("u=rwx,go=u-w", 0o600, false, 0o755),
            ("u+s,+t", 0o755, true, 0o5755),
            ("o+st", 0o755, true, 0o755),
        ] {
            let changed = ModeChange::parse(text).unwrap().apply(original, is_folder);
            assert_eq!(changed, expected, "{text} gave {changed:o}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "64a", "8", "10000", "u", "u+q", "u+x,", "rwx", "+755", "g=uw", "é+x"] {
            assert!(matches!(ModeChange::parse(text), Err(CopyError::InvalidMode(_))), "{text}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(128))]

        #[test]
        fn a_clause_for_the_group_leaves_the_other_classes_alone(
            text in "g([-+=]([rwxXs]{0,3}|[ugo])){1,3}",
            original in 0..=0o7777u32,
            is_folder: bool,
        ) {
            let changed = ModeChange::parse(&text).unwrap().apply(original, is_folder);
            prop_assert_eq!(changed & !0o2070, original & !0o2070);
        }
    }
}
