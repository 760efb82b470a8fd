//! Finds the JavaScript that a marker stands above. Only single lines can be marked, so this needs no
//! parser.

use crate::mutation::{Form, MarkedCode};

/// Finds the code to replace for a marker whose next line of code starts at the byte `start`.
pub(crate) fn marked_code(source: &str, start: usize) -> Option<MarkedCode> {
    let line = source[start..].lines().next()?.trim_end();
    let end = start + line.len();
    let (bytes, form) = if line.starts_with("if (") && line.ends_with(") {") {
        (start + "if (".len()..end - ") {".len(), Form::JavaScriptExpression)
    } else if !line.ends_with(';') {
        return None;
    } else if ["const ", "let ", "export const "].iter().any(|word| line.starts_with(word)) {
        let value = line.find(" = ")? + " = ".len();
        (start + value..end - ";".len(), Form::JavaScriptExpression)
    } else {
        (start..end, Form::JavaScriptStatement)
    };
    Some(MarkedCode { bytes, form })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_a_condition_or_a_statement_is_replaced_if_it_fits_one_line() {
        for (source, expected) in [
            ("const a = b === c;\nd();", Some("b === c")),
            ("if (a(b)) {\n}", Some("a(b)")),
            ("this.#trim();\n", Some("this.#trim();")),
            ("const a = [\n1];", None),
        ] {
            assert_eq!(marked_code(source, 0).map(|code| &source[code.bytes]), expected);
        }
    }
}
