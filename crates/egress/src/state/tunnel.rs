//! Asks an HTTP proxy for a tunnel, with `CONNECT`.

use std::io;

use memchr::memchr;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAX_HEAD_BYTES: usize = 32 << 10;

/// Gives the status of the proxy's answer. After a success, the next byte on `proxy` is the destination's.
pub(crate) async fn request(
    proxy: &mut TcpStream,
    target: &str,
    login: Option<&str>,
) -> io::Result<u16> {
    let login = login.map(|login| format!("Proxy-Authorization: Basic {login}\r\n"));
    let login = login.unwrap_or_default();
    let head = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n");
    proxy.write_all(head.as_bytes()).await?;

    let mut unread_bytes = MAX_HEAD_BYTES;
    loop {
        let status = parse_status(&read_line(proxy, &mut unread_bytes).await?)?;
        while !read_line(proxy, &mut unread_bytes).await?.trim_ascii().is_empty() {}
        if status >= 200 {
            return Ok(status);
        }
    }
}

/// Takes no byte past the line's end, since a server that speaks first sends right behind the proxy's answer.
async fn read_line(proxy: &mut TcpStream, unread_bytes: &mut usize) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    let mut buffer = [0; 256];
    while !line.ends_with(b"\n") {
        let waiting = proxy.peek(&mut buffer).await?;
        if waiting == 0 {
            return Err(io::Error::other("it closed the connection"));
        }
        let length = memchr(b'\n', &buffer[..waiting]).map_or(waiting, |end| end + 1);
        *unread_bytes = unread_bytes.checked_sub(length).ok_or_else(not_http)?;
        proxy.read_exact(&mut buffer[..length]).await?;
        line.extend(&buffer[..length]);
    }
    Ok(line)
}

fn parse_status(line: &[u8]) -> io::Result<u16> {
    let line = String::from_utf8_lossy(line);
    let status = line.strip_prefix("HTTP/1.").and_then(|rest| rest.split_whitespace().nth(1));
    status.and_then(|status| status.parse().ok()).ok_or_else(not_http)
}

fn not_http() -> io::Error {
    io::Error::other("its answer is not HTTP")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio::net::TcpListener;
    use tokio::runtime::Builder;

    use super::*;

    /// The result of a request to a proxy that sends `answer` in pieces, and what is then left to read.
    fn exchange(answer: &[u8], piece_bytes: usize) -> (io::Result<u16>, Vec<u8>) {
        Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let mut far = listener.accept().await.unwrap().0;
            far.set_nodelay(true).unwrap();
            let send = async {
                for piece in answer.chunks(piece_bytes) {
                    far.write_all(piece).await.unwrap();
                    tokio::task::yield_now().await;
                }
                far.shutdown().await.unwrap();
            };
            let (status, ()) = tokio::join!(request(&mut near, "a.test:22", None), send);
            let mut rest = Vec::new();
            near.read_to_end(&mut rest).await.unwrap();
            (status, rest)
        })
    }

    #[test]
    fn an_answer_that_is_cut_short_too_long_or_not_http_is_an_error() {
        let long = format!("HTTP/1.1 200 OK\r\nA: {}\r\n\r\n", "a".repeat(MAX_HEAD_BYTES));
        for answer in ["", "HTTP/1.1 200 OK\r\n", "SSH-2.0 200\r\n\r\n", &long] {
            assert!(exchange(answer.as_bytes(), 4096).0.is_err());
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn the_bytes_behind_the_answer_are_left_to_be_read(
            head in "(HTTP/1[.]1 100 Continue\r\n\r\n)?HTTP/1[.][01] 200( OK)?\r?\n(A: [a-z]{0,300}\r?\n){0,3}\r?\n",
            behind in "[a\r\n]{0,20}",
            piece_bytes in 1usize..1000,
        ) {
            let (status, rest) = exchange(format!("{head}{behind}").as_bytes(), piece_bytes);
            prop_assert_eq!((status.unwrap(), rest), (200, behind.into_bytes()));
        }
    }
}
