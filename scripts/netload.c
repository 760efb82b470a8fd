/* Clients and servers for the network benchmarks. They do next to nothing themselves, so that the gate's share of
 * the time is at its largest. A client that is timed prints its seconds.
 *
 *   netload serve PORT                  serves the four clients below, one request at a time
 *   netload download HOST PORT MIB
 *   netload upload HOST PORT MIB
 *   netload connect HOST PORT COUNT     makes one short exchange on each of COUNT connections, in turn
 *   netload hold HOST PORT COUNT        downloads 256 KiB on each of COUNT connections, and keeps them all open
 *   netload resolve ADDRESS ANSWER      a DNS server, for which every name has the IPv4 address ANSWER
 *   netload names HOST PORT COUNT       looks up COUNT numbered names, and fails unless each has an address
 */
#include <arpa/inet.h>
#include <err.h>
#include <netdb.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { DNS_HEADER_BYTES = 12, QUERIES_IN_FLIGHT = 32, HELD_BYTES = 256 << 10 };

/* The server reads `upload` bytes, writes `download` bytes, and then closes unless `keep_open` is set. */
struct request {
    uint64_t upload, download, keep_open;
};

static char buffer[256 << 10];

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void send_bytes(int fd, uint64_t count) {
    for (ssize_t moved; count > 0; count -= moved)
        if ((moved = write(fd, buffer, count < sizeof buffer ? count : sizeof buffer)) <= 0) err(1, "write");
}

static void receive_bytes(int fd, uint64_t count) {
    for (ssize_t moved; count > 0; count -= moved)
        if ((moved = read(fd, buffer, count < sizeof buffer ? count : sizeof buffer)) <= 0) err(1, "read");
}

static struct sockaddr_in address_of(const char *host, const char *port) {
    struct addrinfo *found, hints = {.ai_family = AF_INET};
    int code = getaddrinfo(host, port, &hints, &found);
    if (code) errx(1, "%s: %s", host, gai_strerror(code));
    return *(struct sockaddr_in *)found->ai_addr;
}

static int bound(int type, struct sockaddr_in address) {
    int fd = socket(AF_INET, type, 0);
    if (bind(fd, (void *)&address, sizeof address)) err(1, "bind");
    return fd;
}

static int connected(int type, struct sockaddr_in address) {
    int fd = socket(AF_INET, type, 0);
    if (connect(fd, (void *)&address, sizeof address)) err(1, "connect");
    return fd;
}

static void serve(const char *port) {
    int listener = bound(SOCK_STREAM, address_of("0.0.0.0", port));
    if (listen(listener, 4096)) err(1, "listen");
    for (;;) {
        struct request request = {0};
        int fd = accept(listener, NULL, NULL);
        if (fd < 0) err(1, "accept");
        if (recv(fd, &request, sizeof request, MSG_WAITALL) == sizeof request) {
            receive_bytes(fd, request.upload);
            send_bytes(fd, request.download);
        }
        if (!request.keep_open) close(fd);
    }
}

static void exchange(struct sockaddr_in server, struct request request, long count) {
    double start = now();
    while (count-- > 0) {
        int fd = connected(SOCK_STREAM, server);
        if (write(fd, &request, sizeof request) != sizeof request) err(1, "write");
        send_bytes(fd, request.upload);
        receive_bytes(fd, request.download);
        if (request.keep_open) continue;
        if (read(fd, buffer, 1) != 0) errx(1, "the connection did not end cleanly");
        close(fd);
    }
    printf("%f\n", now() - start);
}

static void resolve(const char *address, const char *answer) {
    int fd = bound(SOCK_DGRAM, address_of(address, "53"));
    struct in_addr ip = address_of(answer, NULL).sin_addr;
    /* A pointer to the question's name, type A, class IN, a TTL of 300 s, and the address's length. */
    const char record[12] = "\xc0\x0c\0\1\0\1\0\0\1\x2c\0\4";
    for (;;) {
        struct sockaddr_in client;
        socklen_t size = sizeof client;
        if (recvfrom(fd, buffer, 512, 0, (void *)&client, &size) < DNS_HEADER_BYTES) continue;
        char *end = strchr(buffer + DNS_HEADER_BYTES, 0) + 5;
        int wants_ipv4 = end[-3] == 1;
        memcpy(buffer + 2, "\x81\x80\0\1\0\0\0\0\0\0", 10);
        if (wants_ipv4) {
            buffer[7] = 1;
            memcpy(end, record, sizeof record);
            memcpy(end + sizeof record, &ip, sizeof ip);
            end += sizeof record + sizeof ip;
        }
        sendto(fd, buffer, end - buffer, 0, (void *)&client, size);
    }
}

static void names(struct sockaddr_in server, long count) {
    int fd = connected(SOCK_DGRAM, server);
    struct timeval timeout = {.tv_sec = 20};
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    char query[] = "id\1\0\0\1\0\0\0\0\0\0\11n00000000\5bench\4test\0\0\1\0\1";
    double start = now();
    for (long asked = 0, answered = 0; answered < count; answered++) {
        for (; asked < count && asked < answered + QUERIES_IN_FLIGHT; asked++) {
            snprintf(buffer, sizeof buffer, "%08ld", asked);
            memcpy(query + DNS_HEADER_BYTES + 2, buffer, 8);
            if (send(fd, query, sizeof query - 1, 0) < 0) err(1, "send");
        }
        if (recv(fd, buffer, sizeof buffer, 0) < DNS_HEADER_BYTES) err(1, "no answer after %ld", answered);
        if (buffer[7] != 1) errx(1, "no address after %ld: code %d", answered, buffer[3] & 15);
    }
    printf("%f\n", now() - start);
}

int main(int count, char **words) {
    const char *mode = count > 1 ? words[1] : "";
    if (count == 3 && !strcmp(mode, "serve")) serve(words[2]);
    if (count == 4 && !strcmp(mode, "resolve")) resolve(words[2], words[3]);
    if (count != 5) errx(2, "see the usage at the top of netload.c");
    uint64_t amount = atol(words[4]);
    struct sockaddr_in server = address_of(words[2], words[3]);
    if (!strcmp(mode, "download")) exchange(server, (struct request){.download = amount << 20}, 1);
    else if (!strcmp(mode, "upload")) exchange(server, (struct request){.upload = amount << 20, .download = 1}, 1);
    else if (!strcmp(mode, "connect")) exchange(server, (struct request){.download = 100}, amount);
    else if (!strcmp(mode, "hold")) exchange(server, (struct request){.download = HELD_BYTES, .keep_open = 1}, amount);
    else if (!strcmp(mode, "names")) names(server, amount);
    else errx(2, "there is no mode '%s'", mode);
}
