/*
 * Closes the loop of the forwarding benchmark: each test frame that comes out of the router gets a
 * fresh TTL and the next destination in 198.18.0.0/15, and goes back in.
 */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define TEST_NETWORK 0xc6120000
#define TEST_HOSTS 0x1ffff
/* Odd, so that every address has its turn, and large, so that neighbours differ in prefix. */
#define STRIDE 40503

/* Set by the loader. */
const volatile __u32 return_ifindex = 0;
const volatile __u8 router_mac[ETH_ALEN] = {0};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(__u64));
} frames SEC(".maps");

/* Zero while the loop runs. From one on, it counts the frames that are taken out of it. */
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(__u64));
} caught SEC(".maps");

SEC("xdp")
int reflect(struct xdp_md *ctx) {
    struct ethhdr *eth = (void *)(long)ctx->data;
    struct iphdr *ip = (void *)(eth + 1);
    if ((void *)(ip + 1) > (void *)(long)ctx->data_end || eth->h_proto != bpf_htons(ETH_P_IP) ||
        ip->protocol != IPPROTO_UDP)
        return XDP_PASS;
    __u32 key = 0;
    __u64 *count = bpf_map_lookup_elem(&frames, &key);
    __u64 *ended = bpf_map_lookup_elem(&caught, &key);
    if (!count || !ended)
        return XDP_PASS;
    if (*ended) {
        __sync_fetch_and_add(ended, 1);
        return XDP_DROP;
    }

    for (int i = 0; i < ETH_ALEN; i++)
        eth->h_dest[i] = router_mac[i];
    *count += 1;
    ip->daddr = bpf_htonl(TEST_NETWORK | (*count * STRIDE & TEST_HOSTS));
    ip->ttl = 64;
    ip->check = 0;
    asm volatile("" ::: "memory"); /* the header is read again as words */
    const __u32 *words = (const __u32 *)ip;
    __u64 sum = (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
    for (int i = 0; i < 3; i++)
        sum = (sum & 0xffff) + (sum >> 16);
    ip->check = ~sum;
    return (int)bpf_redirect(return_ifindex, 0);
}

char program_license[] SEC("license") = "Dual MIT/GPL";
