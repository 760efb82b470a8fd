//! Serves the dashboard at `/`. Its files hold no data, so they need no key. The page then calls `/v1` with one.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

/// Jobs write much of what the page shows. Trusted Types make it an error to parse any text as HTML.
const SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// Embeds files in the binary, as pairs of a URL's path and the file's text.
macro_rules! embed {
    ($($name:literal)*) => { &[$((concat!("/dashboard/", $name), include_str!($name))),*] };
}

/// The files, grouped by their content type.
const FILES: [(&str, &[(&str, &str)]); 4] = [
    ("text/html; charset=utf-8", &[("/", include_str!("index.html"))]),
    ("text/css; charset=utf-8", embed!("base.css" "views.css")),
    ("image/svg+xml", embed!("icon.svg")),
    (
        "text/javascript; charset=utf-8",
        embed!(
            "activity.js" "api.js" "approvals.js" "confirm.js" "dom.js" "fleet.js" "format.js"
            "hosts.js" "inventory.js" "main.js" "output.js" "parts.js" "plot.js" "preview.js"
            "run.js" "shell.js" "spend.js" "store.js" "stream.js" "theme.js"
        ),
    ),
];

pub(crate) fn router() -> Router {
    // guard: dashboard-requires-trusted-types
    // guard: dashboard-cannot-be-framed
    let security_policy = SECURITY_POLICY;
    let mut router = Router::new();
    for (content_type, files) in FILES {
        for &(path, text) in files {
            let headers = [
                (CONTENT_TYPE, content_type),
                (CONTENT_SECURITY_POLICY, security_policy),
                (X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (REFERRER_POLICY, "no-referrer"),
                // After an upgrade, a browser must not mix cached modules with new ones.
                (CACHE_CONTROL, "no-cache"),
            ];
            router = router.route(path, get((headers, text)));
        }
    }
    router
}
