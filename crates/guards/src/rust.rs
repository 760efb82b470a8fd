//! Finds the Rust code that a marker stands above.

use std::ops::Range;

use proc_macro2::TokenTree;
use quote::ToTokens;
use syn::visit::{self, Visit};
use syn::{BinOp, Expr, Pat, Stmt};

use crate::mutation::{Form, MarkedCode};

/// Finds the code to replace for a marker whose next line of code starts at the byte `start`.
/// Some statements are skipped whole where there is no replacement, and lose only a value otherwise.
pub(crate) fn marked_code(
    file: &syn::File,
    start: usize,
    has_replacement: bool,
) -> Option<MarkedCode> {
    let mut search = Search { start, has_replacement, found: None };
    search.visit_file(file);
    search.found
}

/// Checks that a replacement is an expression or a list of statements.
pub(crate) fn check_replacement(replacement: &str) -> syn::Result<()> {
    syn::parse_str::<syn::Block>(&format!("{{ {replacement} }}")).map(drop)
}

/// Visits outer nodes first, so it finds the largest piece of code that starts at the marker.
struct Search {
    start: usize,
    has_replacement: bool,
    found: Option<MarkedCode>,
}

/// The bytes of a node, without its attributes.
fn bytes_of(node: &impl ToTokens) -> Range<usize> {
    let tokens: Vec<TokenTree> = node.to_token_stream().into_iter().collect();
    let mut tokens = tokens.as_slice();
    while let [TokenTree::Punct(hash), TokenTree::Group(_), rest @ ..] = tokens
        && hash.as_char() == '#'
    {
        tokens = rest;
    }
    match (tokens.first(), tokens.last()) {
        (Some(first), Some(last)) => first.span().byte_range().start..last.span().byte_range().end,
        _ => 0..0,
    }
}

fn code(node: &impl ToTokens, form: Form) -> MarkedCode {
    MarkedCode { bytes: bytes_of(node), form }
}

/// Whether a condition binds names, which the code under it needs.
fn has_let(condition: &Expr) -> bool {
    match condition {
        Expr::Let(_) => true,
        Expr::Binary(both) if matches!(both.op, BinOp::And(_)) => {
            has_let(&both.left) || has_let(&both.right)
        }
        _ => false,
    }
}

impl Search {
    /// Looks at one node, and says whether the search should go on inside it.
    fn consider(
        &mut self,
        node: &impl ToTokens,
        marked: impl FnOnce(&Self) -> Option<MarkedCode>,
    ) -> bool {
        if self.found.is_some() {
            return false;
        }
        let bytes = bytes_of(node);
        if bytes.start == self.start {
            self.found = marked(self);
            return false;
        }
        bytes.contains(&self.start)
    }

    /// The part of an expression that is replaced. `form` is that of the expression as a whole.
    fn in_expression(&self, expression: &Expr, form: Form) -> MarkedCode {
        let part = match expression {
            Expr::If(branch) if !has_let(&branch.cond) => &branch.cond,
            Expr::While(repeat) if !has_let(&repeat.cond) => &repeat.cond,
            Expr::ForLoop(repeat) if self.has_replacement => &repeat.expr,
            Expr::Assign(assignment) if self.has_replacement => &assignment.right,
            _ => return code(expression, form),
        };
        code(part, Form::Expression)
    }

    fn in_statement(&self, statement: &Stmt) -> Option<MarkedCode> {
        match statement {
            Stmt::Local(local) => {
                let value = code(&local.init.as_ref()?.expr, Form::Expression);
                if matches!(local.pat, Pat::Wild(_)) && !self.has_replacement {
                    let bytes = self.start..value.bytes.end;
                    return Some(MarkedCode { bytes, form: Form::Statement });
                }
                Some(value)
            }
            Stmt::Expr(expression, Some(_)) => {
                Some(self.in_expression(expression, Form::Statement))
            }
            Stmt::Expr(expression, None) => Some(self.in_expression(expression, Form::Block)),
            Stmt::Macro(call) if call.semi_token.is_some() => {
                Some(code(&call.mac, Form::Statement))
            }
            Stmt::Macro(call) => Some(code(&call.mac, Form::Block)),
            Stmt::Item(syn::Item::Fn(function)) => Some(code(&function.block, Form::Block)),
            Stmt::Item(_) => None,
        }
    }
}

impl<'ast> Visit<'ast> for Search {
    fn visit_item(&mut self, item: &'ast syn::Item) {
        let body = |_: &Self| match item {
            syn::Item::Fn(function) => Some(code(&function.block, Form::Block)),
            _ => None,
        };
        // A constant is worked out by the compiler, so a switch inside it would never be read.
        if self.consider(item, body) && !matches!(item, syn::Item::Const(_) | syn::Item::Static(_))
        {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_const(&mut self, _: &'ast syn::ImplItemConst) {}

    fn visit_impl_item_fn(&mut self, method: &'ast syn::ImplItemFn) {
        if self.consider(method, |_| Some(code(&method.block, Form::Block))) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_trait_item_fn(&mut self, method: &'ast syn::TraitItemFn) {
        if self.consider(method, |_| Some(code(method.default.as_ref()?, Form::Block))) {
            visit::visit_trait_item_fn(self, method);
        }
    }

    fn visit_stmt(&mut self, statement: &'ast Stmt) {
        if self.consider(statement, |search| search.in_statement(statement)) {
            visit::visit_stmt(self, statement);
        }
    }

    fn visit_arm(&mut self, arm: &'ast syn::Arm) {
        let part = |_: &Self| match &arm.guard {
            Some((_, condition)) if has_let(condition) => None,
            Some((_, condition)) => Some(code(condition, Form::Expression)),
            None => Some(code(&arm.body, Form::Block)),
        };
        if self.consider(arm, part) {
            visit::visit_arm(self, arm);
        }
    }

    fn visit_field_value(&mut self, field: &'ast syn::FieldValue) {
        let form =
            if field.colon_token.is_some() { Form::Expression } else { Form::ShorthandField };
        if self.consider(field, |_| Some(code(&field.expr, form))) {
            visit::visit_field_value(self, field);
        }
    }

    fn visit_expr(&mut self, expression: &'ast Expr) {
        let part = |search: &Self| Some(search.in_expression(expression, Form::Expression));
        if self.consider(expression, part) {
            visit::visit_expr(self, expression);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is replaced when the marker's next line starts at the `§` in a function's body.
    fn replaced(body: &str, has_replacement: bool) -> Option<String> {
        let source = format!("/// Größe\nfn f() {{ {body} }}");
        let start = source.find('§').unwrap();
        let source = source.replace('§', "");
        let file = syn::parse_file(&source).unwrap();
        Some(source[marked_code(&file, start, has_replacement)?.bytes].to_owned())
    }

    #[test]
    fn a_replacement_takes_the_place_of_the_value_condition_or_body() {
        for (body, expected) in [
            ("§let a = b + 1;", "b + 1"),
            ("§let Some(a) = b.c() else { return };", "b.c()"),
            ("§a.b = c;", "c"),
            ("A { §b: c(), d }", "c()"),
            ("A { b, §d }", "d"),
            ("§if a && b { c() }", "a && b"),
            ("§while a { c() }", "a"),
            ("§if let A = b { c() }", "if let A = b { c() }"),
            ("§for a in b.c() { d() }", "b.c()"),
            ("match a { §B if c => d, _ => e }", "c"),
            ("match a { §B => d, _ => e }", "d"),
            ("#[inline] §pub fn g() { a }", "{ a }"),
            ("impl A { /** Doc */ §fn g() { a } }", "{ a }"),
            ("#[cfg(a)] §b()?;", "b()?"),
            ("§assert!(a);", "assert!(a)"),
            ("a(b, §c.d() + 1, e)", "c.d() + 1"),
            ("a(|| { §b })", "b"),
        ] {
            assert_eq!(replaced(body, true).as_deref(), Some(expected), "{body}");
        }
    }

    #[test]
    fn without_a_replacement_the_whole_statement_is_skipped() {
        for statement in ["for a in b { c() }", "a = b", "let _ = a()", "a += 1"] {
            assert_eq!(replaced(&format!("§{statement};"), false).as_deref(), Some(statement));
        }
    }

    #[test]
    fn constants_macros_and_the_middle_of_a_chain_cannot_be_marked() {
        for body in ["§const A: u8 = 1;", "const A: u8 = §1;", "a!(§b);", "a§.b();", "§let a;"]
        {
            assert_eq!(replaced(body, true), None, "{body}");
        }
    }
}
