// The calls of BMv2's Thrift services that Hitless makes. Only the methods' names and the fields' numbers and types
// go over the wire. Every method of Standard starts with a context, which is 0.

exception Refusal { 1: i32 code }

struct Identity { 1: i64 device_id }
struct Counts { 1: i64 octets, 2: i64 packets }
struct Rate { 1: double per_microsecond, 2: i32 burst }

struct Exact { 1: binary value }
struct Prefix { 1: binary value, 2: i32 length }
struct TwoValues { 1: binary first, 2: binary second }
struct Field { 1: i32 kind, 2: optional Exact exact, 3: optional Prefix lpm, 4: optional TwoValues ternary, 6: optional TwoValues range }
struct Rank { 1: optional i32 priority }
struct Target { 1: i32 kind, 2: optional string action, 3: optional list<binary> values, 4: optional i32 member, 5: optional i32 group }
struct Entry { 1: list<Field> fields, 2: Rank rank, 3: i32 handle, 4: Target target }
struct Member { 1: i32 handle, 2: string action, 3: list<binary> values }
struct Group { 1: i32 handle, 2: list<i32> members }
struct Mirror { 1: optional i32 port, 2: optional i32 group }

service Standard {
    Identity bm_mgmt_get_info()

    i64 bm_register_read(1: i32 context, 2: string name, 3: i32 index) throws (1: Refusal no)
    list<i64> bm_register_read_all(1: i32 context, 2: string name) throws (1: Refusal no)
    void bm_register_write(1: i32 context, 2: string name, 3: i32 index, 4: i64 value) throws (1: Refusal no)
    void bm_register_reset(1: i32 context, 2: string name) throws (1: Refusal no)

    void bm_counter_write(1: i32 context, 2: string name, 3: i32 index, 4: Counts counts) throws (1: Refusal no)
    void bm_counter_reset_all(1: i32 context, 2: string name) throws (1: Refusal no)
    void bm_meter_set_rates(1: i32 context, 2: string name, 3: i32 index, 4: list<Rate> rates) throws (1: Refusal no)

    list<Entry> bm_mt_get_entries(1: i32 context, 2: string table) throws (1: Refusal no)
    Entry bm_mt_get_entry_from_key(1: i32 context, 2: string table, 3: list<Field> fields, 4: Rank rank) throws (1: Refusal no)
    Counts bm_mt_read_counter(1: i32 context, 2: string table, 3: i32 handle) throws (1: Refusal no)
    void bm_mt_reset_counters(1: i32 context, 2: string table) throws (1: Refusal no)
    list<Rate> bm_mt_get_meter_rates(1: i32 context, 2: string table, 3: i32 handle) throws (1: Refusal no)
    void bm_mt_set_meter_rates(1: i32 context, 2: string table, 3: i32 handle, 4: list<Rate> rates) throws (1: Refusal no)
    list<Member> bm_mt_act_prof_get_members(1: i32 context, 2: string profile) throws (1: Refusal no)
    list<Group> bm_mt_act_prof_get_groups(1: i32 context, 2: string profile) throws (1: Refusal no)
}

service Replication {
    string bm_mc_get_entries(1: i32 context) throws (1: Refusal no)
}

service SimpleSwitch {
    Mirror mirroring_session_get(1: i32 session) throws (1: Refusal no)

    i32 set_all_egress_queue_rates(1: i64 rate)
    i32 set_egress_queue_rate(1: i32 port, 2: i64 rate)
    i32 set_egress_priority_queue_rate(1: i32 port, 2: i32 level, 3: i64 rate)
    i32 set_all_egress_queue_depths(1: i32 depth)
    i32 set_egress_queue_depth(1: i32 port, 2: i32 depth)
    i32 set_egress_priority_queue_depth(1: i32 port, 2: i32 level, 3: i32 depth)
}
