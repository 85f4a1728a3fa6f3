//! Tokens over HTTP. Prometheus gives one as a bearer token, and a browser as the password that it asks its user for.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use freshbound_protocol::message::{Right, Rights};

use super::{METRICS, Server};
use crate::access::Denial;

const CHALLENGE: &str = "Basic realm=\"Freshbound: any user name, and a token as the password\"";

/// Lets a request on with the rights of its token, for as long as that is in force.
pub(super) async fn authenticate(State(server): State<Arc<Server>>, mut request: Request, next: Next) -> Response {
    let (doorkeeper, token) = (&server.node.doorkeeper, token_in(request.headers()));
    let judged = match doorkeeper.authenticate(token.as_deref()).await {
        // The alerts that tell of a lost quorum need the metrics of the nodes that have lost it.
        Err(Denial::Unconfirmed) if request.uri().path() == METRICS => {
            doorkeeper.authenticate_unproven(token.as_deref()).or(Err(Denial::Unconfirmed))
        }
        judged => judged,
    };
    let pass = match judged {
        Ok(pass) => pass,
        Err(denial) => return deny(denial),
    };
    request.extensions_mut().insert(pass.rights.clone());
    tokio::select! {
        biased;
        denial = pass.lapse() => deny(denial),
        response = next.run(request) => response,
    }
}

/// For what tells of the whole node. `status` needs the same right.
pub(super) async fn require_reading_all(
    Extension(rights): Extension<Arc<Rights>>,
    request: Request,
    next: Next,
) -> Response {
    match rights.require_everywhere(Right::Read) {
        Ok(()) => next.run(request).await,
        Err(refusal) => (StatusCode::FORBIDDEN, format!("{refusal}\n")).into_response(),
    }
}

fn deny(denial: Denial) -> Response {
    match denial {
        Denial::Unconfirmed => (StatusCode::SERVICE_UNAVAILABLE, format!("{denial}\n")).into_response(),
        _ => (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, CHALLENGE)], format!("{denial}\n")).into_response(),
    }
}

fn token_in(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, text) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(text.trim().into());
    }
    let pair = STANDARD.decode(text.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    pair.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from)
}

#[cfg(test)]
mod tests {
    use super::{AUTHORIZATION, HeaderMap, token_in};

    #[test]
    fn a_token_is_a_bearers_or_the_whole_of_a_password() {
        let token = |header: &str| token_in(&HeaderMap::from_iter([(AUTHORIZATION, header.parse().unwrap())]));
        for header in ["Bearer a:b", "bearer  a:b", "Basic bWU6YTpi", "BASIC OmE6Yg=="] {
            assert_eq!(token(header).as_deref(), Some(&b"a:b"[..]), "{header}");
        }
        for header in ["", "Bearer", "a:b", "Basic a:b", "Basic bWU=", "Digest bWU6YTpi"] {
            assert_eq!(token(header), None, "{header}");
        }
    }
}
