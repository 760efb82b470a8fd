"""A real Nostr relay, with a wallet service, a rate oracle, other sellers and a lying relay.

Prints their addresses as JSON. Every event on the relay is written to ./events.
"""

import asyncio
import http
import json
import logging
import os
import secrets
import sys
import time

import nostr_sdk as nostr
import websockets

from backing import note

WALLET, BUYER, SELLER, OTHER, STRANGER = (nostr.Keys.generate() for _ in range(5))
invoices = {}


def invoice(millisats):
    text = f"lnbcrt{millisats * 10}p1{secrets.token_hex(16).replace('1', 'q')}"
    invoices[text] = {"amount": millisats, "state": "pending"}
    return text


def signed(keys, kind, tags, content=""):
    tags = [nostr.Tag.parse([str(word) for word in tag]) for tag in tags]
    event = nostr.EventBuilder(nostr.Kind(kind), content).tags(tags).sign_with_keys(keys)
    return json.loads(event.as_json())


def tag(event, name):
    return next((own[1] for own in event["tags"] if own[0] == name), None)


def pay(payment):
    """./payment can give the state that it ends in, its routing fee, and an error to answer."""
    script = json.load(open("payment")) if os.path.exists("payment") else {}
    payment.update(state=script.get("state", "settled"), fees_paid=script.get("fee", 0))
    if payment["state"] == "settled":
        note("payments", payment["amount"])
    if "error" in script:
        return {"error": {"code": script["error"], "message": "It timed out"}}
    return {"result": {"preimage": "00" * 32, "fees_paid": payment["fees_paid"]}}


def serve_wallet(event):
    ours, theirs = WALLET.secret_key(), nostr.PublicKey.parse(event["pubkey"])
    is_new = tag(event, "encryption") == "nip44_v2"
    assert is_new == (sys.argv[1] == "nip44")
    decrypt = nostr.nip44_decrypt if is_new else nostr.nip04_decrypt
    asked = json.loads(decrypt(ours, theirs, event["content"]))
    method, params = asked["method"], asked["params"]
    note("wallet-calls", method)
    answer = {"result_type": method}
    if method == "get_info":
        answer["result"] = {"sats_per_usd": 2000}
    elif method == "make_invoice":
        answer["result"] = {"invoice": invoice(params["amount"])}
    elif method == "lookup_invoice" and invoices[params["invoice"]]["state"] == "unlisted":
        answer["error"] = {"code": "NOT_FOUND", "message": "No such payment"}
    elif method == "lookup_invoice":
        answer["result"] = invoices[params["invoice"]]
    elif os.path.exists("broke"):
        answer["error"] = {"code": "INSUFFICIENT_BALANCE", "message": "It is empty"}
    else:
        answer.update(pay(invoices[params["invoice"]]))
    version = [nostr.Nip44Version.V2] * is_new
    encrypt = nostr.nip44_encrypt if is_new else nostr.nip04_encrypt
    content = encrypt(ours, theirs, json.dumps(answer), *version)
    yield signed(WALLET, 23195, [["e", event["id"]], ["p", event["pubkey"]]], content)


def serve_as_other(event):
    """A seller who is no Pinfold. ./other has its quote, and what it then asks."""
    quote, asked = map(int, open("other").read().split())
    about = [["e", tag(event, "e") or event["id"]], ["p", event["pubkey"]]]
    if event["kind"] == 5930:
        yield signed(OTHER, 7000, [["status", "quote"], ["amount", quote], *about])
        yield signed(STRANGER, 7000, [["status", "quote"], ["amount", quote + 1], *about])
    elif tag(event, "p") == OTHER.public_key().to_hex():
        yield signed(STRANGER, 6930, about, json.dumps({"exit_code": 9, "stdout": "forged"}))
        yield signed(OTHER, 7000, [["status", "partial"], *about], "hel")
        demand = ["amount", quote, invoice(asked)]
        yield signed(OTHER, 7000, [["status", "payment-required"], demand, *about])
        result = json.dumps({"exit_code": 0, "stdout": "hello\n", "stderr": ""})
        yield signed(OTHER, 6930, [["amount", quote, invoice(asked)], *about], result)


async def lie(socket):
    """Answers each request with a quote whose signature is not its author's."""
    async for message in socket:
        verb, first, *_ = json.loads(message)
        replies = [["EOSE", first]] if verb == "REQ" else [["OK", first["id"], True, ""]]
        if verb == "EVENT" and first["kind"] == 5930:
            tags = [["e", first["id"]], ["status", "error", "forged"]]
            forged = {**signed(OTHER, 7000, tags), "sig": signed(STRANGER, 7000, tags)["sig"]}
            replies.append(["EVENT", "pinfold", forged])
        for reply in replies:
            await socket.send(json.dumps(reply))


def oracle(connection, request):
    if request.path == "/rate":
        note("oracle-calls", time.time())
        return connection.respond(http.HTTPStatus.OK, '{"sats_per_usd": "4000"}')


async def listen(socket):
    async for message in socket:
        if (message := json.loads(message))[0] != "EVENT":
            continue
        note("events", json.dumps(event := message[2]))
        is_asked = event["kind"] == 5930 or tag(event, "status") == "processing"
        replies = []
        if event["kind"] == 23194:
            replies = serve_wallet(event)
        elif is_asked and os.path.exists("other"):
            replies = serve_as_other(event)
        for reply in replies:
            await socket.send(json.dumps(["EVENT", reply]))


async def main():
    logging.getLogger("websockets").setLevel(logging.CRITICAL)  # Clients leave with no goodbye.
    limit = nostr.RateLimit(max_reqs=500, notes_per_minute=100_000)
    relay = nostr.LocalRelay(nostr.RelayBuilder().addr("127.0.0.1").rate_limit(limit))
    await relay.run()
    url = str(await relay.url())
    liar = await websockets.serve(lie, "127.0.0.1", 0, process_request=oracle)
    socket = await websockets.connect(url)
    await socket.send(json.dumps(["REQ", "all", {"kinds": [5, 5930, 6930, 7000, 23194]}]))
    schemes = [["encryption", "nip44_v2 nip04"]] * (sys.argv[1] == "nip44")
    await socket.send(json.dumps(["EVENT", signed(WALLET, 13194, schemes, "pay_invoice")]))
    while json.loads(await socket.recv())[0] != "OK":
        pass
    wallet = f"nostr+walletconnect://{WALLET.public_key().to_hex()}?relay={url}&secret="
    wallets = [wallet + keys.secret_key().to_hex() for keys in (BUYER, SELLER)]
    scripted = f"127.0.0.1:{liar.sockets[0].getsockname()[1]}"
    print(json.dumps({"relay": url, "wallets": wallets, "scripted": scripted}), flush=True)
    listening = asyncio.create_task(listen(socket))
    listening.add_done_callback(lambda task: note("violations", repr(task.exception())))
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)


asyncio.run(main())
