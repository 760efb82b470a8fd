//! Splits a listing into pages, as E2B's API does.

use axum::Json;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::Value;

const MAX_PAGE_SIZE: usize = 100;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Paging {
    #[serde(default)]
    order: SortOrder,
    limit: Option<usize>,
    /// The [`page_token`] of the page's first item.
    next_token: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum SortOrder {
    Asc,
    #[default]
    Desc,
}

/// An item's position in a listing. Tokens sort by time, and stay valid when their item is removed.
pub(super) fn page_token(created_ms: i64, id: &str) -> String {
    format!("{created_ms:016}-{id}")
}

impl Paging {
    /// Each item comes with its [`page_token`]. `describe` may leave an item out, and since it can be slow, it is
    /// called only until the page is full and the next one's first item is known.
    pub(super) fn respond<T>(
        self,
        mut items: Vec<(String, T)>,
        describe: impl Fn(T) -> Option<Value>,
    ) -> Response {
        let compare = |a: &String, b: &String| match self.order {
            SortOrder::Asc => a.cmp(b),
            SortOrder::Desc => b.cmp(a),
        };
        if let Some(first_token) = &self.next_token {
            items.retain(|(token, _)| compare(token, first_token).is_ge());
        }
        items.sort_by(|(a, _), (b, _)| compare(a, b));

        let page_size = self.limit.unwrap_or(MAX_PAGE_SIZE).clamp(1, MAX_PAGE_SIZE);
        let mut page = Vec::new();
        for (token, item) in items {
            let Some(description) = describe(item) else { continue };
            if page.len() == page_size {
                return ([("x-next-token", token)], Json(page)).into_response();
            }
            page.push(description);
        }
        Json(page).into_response()
    }
}
