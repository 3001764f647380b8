-- Shows Hitless's frames in Wireshark and tshark. `hitless dissector` prints this file, with the numbers and the
-- headers of the P4 program filled in.
--
--   wireshark -X lua_script:hitless.lua s1-eth2.pcap
--
-- Filters: hitless.flow == "10.0.0.1>10.0.0.3", hitless.tag, hitless.bypass, hitless.kind == "MARKER"

local program = $program
local FABRIC_MAC = Address.ether(program.fabric_mac)

local hitless = Proto("hitless", "Hitless")
local fields = {
    flow = ProtoField.string("hitless.flow", "Flow"),
    src = ProtoField.ipv4("hitless.src", "Source"),
    dst = ProtoField.ipv4("hitless.dst", "Destination"),
    tag = ProtoField.uint16("hitless.tag", "Tag"),
    bypass = ProtoField.uint8("hitless.bypass", "Bypass"),
    tree = ProtoField.uint24("hitless.tree", "Multicast tree"),
    kind = ProtoField.uint8("hitless.kind", "Kind", base.DEC, program.Signal),
    nonce = ProtoField.bytes("hitless.probe.nonce", "Nonce"),
    origin = ProtoField.string("hitless.probe.origin", "Controller"),
    padding = ProtoField.bytes("hitless.padding", "Padding"),
}
for header, members in pairs(program.headers) do
    for _, member in ipairs(members) do
        local name, size = member[1], member[2]
        local filter = "hitless." .. header .. "." .. name
        if size > 8 then
            fields[filter] = ProtoField.bytes(filter, name)
        elseif name == "src" or name == "dst" then
            fields[filter] = ProtoField.ipv4(filter, name)
        elseif size > 4 then
            fields[filter] = ProtoField.uint64(filter, name, size == 8 and base.HEX or base.DEC)
        else
            fields[filter] = ProtoField.uint32(filter, name, base.DEC, name == "outcome" and program.Outcome or nil)
        end
    end
end
hitless.fields = fields

local function add_flow(tree, src, dst)
    local flow = tostring(src:ipv4()) .. ">" .. tostring(dst:ipv4())
    tree:add(fields.flow, flow):set_generated()
    tree:add(fields.src, src)
    tree:add(fields.dst, dst)
    return flow
end

-- The label, which takes the place of the MACs between switches

-- The first two bytes of the destination MAC as they are off a bypass, and the bypass's label if it is on one.
local function prefix_of(frame)
    local first = frame(0, 1):uint()
    if first % 16 == program.BYPASS_MARK then
        return math.floor(first / 16) * 256 + program.LABEL_PREFIX % 256, frame(1, 1)
    end
    return frame(0, 2):uint(), nil
end

local function add_label(frame, pinfo, root)
    local prefix, bypass = prefix_of(frame)
    local signal = frame(12, 2):uint() == program.ETHER_SIGNAL and frame(6, 6):ether() == FABRIC_MAC
    local marker = signal and prefix * 65536 + frame(2, 2):uint() == program.MARKER_PREFIX
    local labelled = prefix == program.LABEL_PREFIX or prefix == program.FABRIC_BROADCAST_PREFIX
    if bypass and bypass:uint() == 0 then
        bypass = nil -- a hello on the link itself
    end
    if not (labelled or marker or prefix == program.GROUP_PREFIX or signal and bypass) then
        return
    end

    local tree, words = root:add(hitless, frame(0, 12)), {}
    local tag = labelled and frame(6, 2) or marker and frame(4, 2)
    if labelled then
        table.insert(words, add_flow(tree, frame(8, 4), frame(2, 4)))
    elseif prefix == program.GROUP_PREFIX then
        tree:add(fields.tree, frame(3, 3))
        table.insert(words, "tree " .. frame(3, 3):uint())
    end
    if tag then
        tree:add(fields.tag, tag)
        table.insert(words, "tag " .. tag:uint())
    end
    if bypass then
        tree:add(fields.bypass, bypass)
        table.insert(words, "bypass " .. bypass:uint())
    end
    tree:append_text(" label: " .. table.concat(words, ", "))
    pinfo.cols.info:prepend("[" .. table.concat(words, ", ") .. "] ")
end

local labels = Proto("hitless_label", "Hitless label")
local ethernet_type = Field.new("eth.type")
local ethernet_length = Field.new("eth.len")

function labels.dissector(frame, pinfo, root)
    local found = ethernet_type() or ethernet_length()
    if found and found.offset == 12 and frame:len() >= 14 then
        add_label(frame, pinfo, root)
    end
end
register_postdissector(labels)

-- A frame to a group whose MAC does not follow from its IP address carries that MAC behind the Ethernet header.
labels:register_heuristic("eth", function(frame, pinfo, root)
    if frame:len() <= 20 or prefix_of(frame) ~= program.GROUP_PREFIX or frame(2, 1):uint() ~= program.OTHER_GROUP then
        return false
    end
    local sent = frame:bytes(14, 6) .. frame:bytes(6, 8) .. frame:bytes(20)
    Dissector.get("eth_withoutfcs"):call(sent:tvb("As its host sent it"), pinfo, root)
    return true
end)

-- Hitless's own frames

local function add_header(tree, body, header)
    local at, values = 1, {}
    for _, member in ipairs(program.headers[header]) do
        values[member[1]] = body(at, member[2])
        tree:add(fields["hitless." .. header .. "." .. member[1]], values[member[1]])
        at = at + member[2]
    end
    return at, values
end

function hitless.dissector(body, pinfo, root)
    local kind = body:len() > 0 and program.Signal[body(0, 1):uint()]
    if not kind or pinfo.dl_src ~= FABRIC_MAC then
        return 0 -- hosts may use this EtherType too
    end
    local tree, words, at = root:add(hitless, body()), kind, body:len()
    local header = program.header_of[kind]
    tree:add(fields.kind, body(0, 1))
    if header then
        local values
        at, values = add_header(tree, body, header)
        if header == "marker" then
            local flow = add_flow(tree, values.src, values.dst)
            words = kind .. " of " .. flow .. ", hops left: " .. values.hops:uint()
        end
    else
        tree:add(fields.nonce, body(1, program.nonce_bytes))
        tree:add(fields.origin, body(1 + program.nonce_bytes))
    end
    if at < body:len() then
        tree:add(fields.padding, body(at))
    end
    tree:append_text(" " .. words)
    pinfo.cols.protocol = "Hitless"
    pinfo.cols.info = words
    return body:len()
end
DissectorTable.get("ethertype"):add(program.ETHER_SIGNAL, hitless)
