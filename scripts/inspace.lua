-- A Wireshark dissector for Inner Space (draft-briscoe-tcpm-inner-space-01).
--
-- Inner Space has no port of its own, so this runs after TCP on every segment. A SYN/ACK-U marks a
-- connection as upgraded. From there each direction is put in order and cut into frames, and each
-- header is shown in the packet that completes it. If the SYN/ACK-U agrees a key, all but the
-- client's first frame is records instead. Nothing here can open those.

local inspace = Proto("inspace", "Inner Space")

local MAGIC_A, MAGIC_B = 0xD96E85B3, 0x76C8
local SYN_HEADER_SIZE = 12
local OPTIONS_MAX = 65532
local HELD_MAX = 16384 -- segments that may wait behind a gap in the capture
local SEQUENCE_SPACE = 2 ^ 32
local INSPACE_U, INSPACE_O, MODE_SWITCH = 0x4955, 0x494F, 0x494D
local KEY, RETRY = 0x494B, 0x4952
local SUITE, DH_SIZE, KEM_KEY_FIELD = 1, 32, 1
local RECORD_HEADER_SIZE, TAG_SIZE, TRAILER_SIZE = 14, 16, 1
local PLAINTEXT_MIN, PLAINTEXT_MAX = 4, 16384
local KINDS = {
    [2] = "Maximum segment size", [3] = "Window scale", [4] = "SACK permitted", [5] = "SACK",
    [8] = "Timestamps", [30] = "Multipath TCP", [34] = "Fast Open cookie",
    [253] = "Experiment", [254] = "Experiment",
}
local EXIDS = {
    [MODE_SWITCH] = "ModeSwitch", [0xEEEE] = "EchoCookie", [KEY] = "Key", [RETRY] = "Retry",
}
local MESSAGES = { -- of Noise XX, each with its least size
    { tokens = "e", size = 32 }, { tokens = "e, ee, s, es", size = 96 },
    { tokens = "s, se", size = 64 },
}

local field = {
    type = ProtoField.string("inspace.type", "Segment type"),
    layout = ProtoField.string("inspace.layout", "Layout"),
    magic_a = ProtoField.uint32("inspace.magic_a", "Magic Number A", base.HEX),
    magic_b = ProtoField.uint16("inspace.magic_b", "Magic Number B", base.HEX),
    frame = ProtoField.none("inspace.frame", "Frame"),
    jumbo = ProtoField.none("inspace.jumbo", "Jumbo header"),
    sps = ProtoField.uint32("inspace.sps", "Sent Payload Size"),
    inoo = ProtoField.uint32("inspace.inoo", "Inner Options Offset, in words"),
    soo = ProtoField.uint16("inspace.soo", "Suffix Options Offset, in words"),
    option = ProtoField.none("inspace.option", "Inner option"),
    place = ProtoField.string("inspace.option.place", "Place"),
    kind = ProtoField.uint8("inspace.option.kind", "Kind"),
    exid = ProtoField.uint16("inspace.option.exid", "Experiment ID", base.HEX),
    data = ProtoField.bytes("inspace.option.data", "Data"),
    request = ProtoField.bool("inspace.switch.request", "Request", 8, nil, 0x01),
    enabled = ProtoField.bool("inspace.switch.enabled", "Inner Space mode", 8, nil, 0x02),
    payload = ProtoField.bytes("inspace.payload", "Payload"),
    message = ProtoField.uint8("inspace.key.message", "Key agreement, message"),
    suite = ProtoField.uint8("inspace.key.suite", "Suite", base.DEC,
        { [SUITE] = "Noise_XX_25519_AESGCM_SHA256" }),
    ephemeral = ProtoField.bytes("inspace.key.ephemeral", "Ephemeral key"),
    kem_key = ProtoField.bytes("inspace.key.kem", "ML-KEM-768 encapsulation key"),
    sealed = ProtoField.bytes("inspace.key.sealed", "Host key and fields, encrypted"),
    token = ProtoField.bytes("inspace.retry.token", "Token"),
    record = ProtoField.uint32("inspace.record", "Record"),
    length = ProtoField.uint16("inspace.record.length", "Length"),
    nonce = ProtoField.bytes("inspace.record.nonce", "Nonce"),
    ciphertext = ProtoField.bytes("inspace.record.ciphertext", "Ciphertext"),
    tag = ProtoField.bytes("inspace.record.tag", "Tag"),
    trailer = ProtoField.bytes("inspace.record.trailer", "Trailer"),
}
inspace.fields = field

local malformed = ProtoExpert.new("inspace.malformed", "Malformed Inner Space data",
    expert.group.MALFORMED, expert.severity.ERROR)
inspace.experts = { malformed }

local tcp = {
    stream = Field.new("tcp.stream"), flags = Field.new("tcp.flags"),
    seq = Field.new("tcp.seq_raw"), ack = Field.new("tcp.ack_raw"),
    options = Field.new("tcp.options"), payload = Field.new("tcp.payload"),
}
local icmp, icmpv6 = Field.new("icmp"), Field.new("icmpv6")

-- Keeps the port's usual dissector from misreading frames as its own protocol.
local claim = Proto("inspace_stream", "Inner Space stream")
function claim.dissector(tvb)
    return tvb:len()
end

-- Layouts. These work on Lua strings, with offsets from 0.

local function uint(octets, at, size)
    local value = 0
    for i = at + 1, at + size do
        value = value * 256 + octets:byte(i)
    end
    return value
end

local function bit_set(value, mask)
    return math.floor(value / mask) % 2 == 1
end

-- Splits a field whose low two bits are Len or unused from the size, in octets, above them.
local function words(value)
    return value - value % 4, value % 4
end

-- Returns the options, and whether the last one overran.
local function read_options(octets, at, size)
    local options, limit = {}, at + size
    while at < limit and uint(octets, at, 1) ~= 0 do
        local kind, length = uint(octets, at, 1), 1
        if kind ~= 1 then
            length = at + 1 < limit and uint(octets, at + 1, 1) or 0
            if length < 2 or at + length > limit then
                return options, true
            end
            local exid = (kind == 253 or kind == 254) and length >= 4 and uint(octets, at + 2, 2)
            options[#options + 1] = { at = at, length = length, kind = kind, exid = exid }
        end
        at = at + length
    end
    return options, false
end

local function is_mode_switch(option)
    return option.kind == 254 and option.exid == MODE_SWITCH and option.length >= 5
end

-- A.1: after R=0, I=0 and that unit's payload, the direction is bare.
local function confirms_switch(octets, at, size)
    for _, option in ipairs((read_options(octets, at, size))) do
        if is_mode_switch(option) and uint(octets, option.at + 4, 1) % 4 == 0 then
            return true
        end
    end
    return false
end

-- The data of every option with this ExID, joined; or nil if there is none.
local function join_options(octets, at, size, exid)
    local parts = {}
    for _, option in ipairs((read_options(octets, at, size))) do
        if option.kind == 254 and option.exid == exid then
            parts[#parts + 1] = octets:sub(option.at + 5, option.at + option.length)
        end
    end
    return parts[1] and table.concat(parts)
end

local function join_suffix_options(data, syn, exid)
    return join_options(data, syn.options_at + syn.soo, syn.inoo - syn.soo, exid)
end

-- Where encryption is off, a program may send any data under the same ExID.
local function is_message(key, number)
    return key and #key > MESSAGES[number].size and uint(key, 0, 1) == SUITE
end

-- The tests of section 2.3.2.1, on the header at one offset.
local function read_syn_header(data, magic_at, at)
    local sps, soo = uint(data, at, 2), words(uint(data, at + 6, 2))
    local inoo, length = words(uint(data, at + 2, 2))
    if uint(data, magic_at, 4) == MAGIC_A and length == 2 and uint(data, at + 4, 2) == MAGIC_B and
        SYN_HEADER_SIZE + inoo + sps == #data and soo <= inoo then
        return { magic_at = magic_at, at = at, sps = sps, inoo = inoo, soo = soo }
    end
end

local function read_syn_data(data)
    if #data < SYN_HEADER_SIZE then
        return nil
    end
    local syn = read_syn_header(data, 0, 4)
    if syn then
        syn.layout, syn.options_at = "head", SYN_HEADER_SIZE
        syn.payload_at = SYN_HEADER_SIZE + syn.inoo
        return syn
    end
    syn = read_syn_header(data, #data - 4, #data - SYN_HEADER_SIZE)
    if syn then
        syn.layout, syn.options_at, syn.payload_at = "tail", syn.sps, 0
    end
    return syn
end

-- `size` is how much of the header and options is needed; `sps` is set once the header is whole.
local function read_frame_header(octets)
    local length = #octets >= 4 and uint(octets, 3, 1) % 4
    if not length then
        return { size = 4 }
    elseif length == 1 then
        local inoo = words(uint(octets, 2, 2))
        return { size = 4 + inoo, options_at = 4, inoo = inoo, sps = uint(octets, 0, 2) }
    elseif length ~= 2 then
        return { fault = "Len is " .. length }
    elseif #octets < 8 then
        return { size = 8 }
    end
    local inoo = words(uint(octets, 0, 4))
    if inoo > OPTIONS_MAX then
        return { fault = "Too many octets of options" }
    end
    return { size = 8 + inoo, options_at = 8, inoo = inoo, sps = uint(octets, 4, 4) }
end

local function read_record_header(octets)
    local length = #octets >= 2 and uint(octets, 0, 2)
    if length and (length < PLAINTEXT_MIN or length > PLAINTEXT_MAX) then
        return { fault = "A record's Length is " .. length }
    end
    return { size = length and RECORD_HEADER_SIZE or 2, length = length }
end

-- One direction of a connection. Reading it yields pieces: { header, field or fault, octets, at },
-- where `at` is an offset in the current segment. A piece that lies elsewhere keeps its octets
-- instead. `records` counts those so far, and is nil where frames come.

local function new_direction(seq, syn, data)
    local way = { next = seq % SEQUENCE_SPACE, payload = 0, header = "", held = {} }
    if syn and confirms_switch(data, syn.options_at, syn.inoo) then
        way.payload = math.huge
    elseif syn and syn.layout == "tail" then
        way.payload = syn.sps -- A.4
    end
    return way
end

local function add_piece(pieces, octets, at, piece)
    piece.size, piece.at, piece.octets = #octets, at, not at and octets
    pieces[#pieces + 1] = piece
end

local function finish_frame_header(way, frame)
    local _, overrun = read_options(way.header, frame.options_at, frame.inoo)
    local switched = confirms_switch(way.header, frame.options_at, frame.inoo)
    way.lost, way.payload = overrun, switched and math.huge or frame.sps
end

local function finish_record_header(way, record)
    record.number, way.records = way.records, way.records + 1
    way.payload = record.length + TAG_SIZE + TRAILER_SIZE
end

local function finish_message_3(way, frame, pieces)
    frame.key = join_options(way.header, frame.options_at, frame.inoo, KEY)
    way.awaits_message_3, way.records = false, 0
    if frame.sps > 0 or not is_message(frame.key, 3) then
        frame.key, way.lost = nil, true
        pieces[#pieces + 1] = { fault = "The first frame is not message 3 alone" }
    end
end

local function finish_header(way, header, pieces, at)
    add_piece(pieces, way.header, at, { header = header })
    if way.awaits_message_3 then
        finish_message_3(way, header, pieces)
    elseif way.records then
        finish_record_header(way, header)
    else
        finish_frame_header(way, header)
    end
    way.header = ""
end

-- What follows a header: its field, and how many octets of that are still to come.
local function next_run(way)
    if not way.records then
        return field.payload, way.payload
    elseif way.payload > TAG_SIZE + TRAILER_SIZE then
        return field.ciphertext, way.payload - TAG_SIZE - TRAILER_SIZE
    elseif way.payload > TRAILER_SIZE then
        return field.tag, way.payload - TRAILER_SIZE
    end
    return field.trailer, way.payload
end

local function deframe(way, data, at, pieces, is_current)
    local first = at
    while at < #data and not way.lost do
        if way.payload > 0 then
            local run, remaining = next_run(way)
            local size = math.min(remaining, #data - at)
            add_piece(pieces, data:sub(at + 1, at + size), is_current and at, { field = run })
            way.payload, at = way.payload - size, at + size
        else
            local read_header = way.records and read_record_header or read_frame_header
            local size = math.min(read_header(way.header).size - #way.header, #data - at)
            way.header, at = way.header .. data:sub(at + 1, at + size), at + size
            local header = read_header(way.header)
            if header.fault then
                pieces[#pieces + 1], way.lost = header, true
            elseif header.size == #way.header then
                local start = at - header.size
                finish_header(way, header, pieces, is_current and start >= first and start)
            end
        end
    end
end

-- Returns false for a segment that lies beyond a gap.
local function take_in_order(way, seq, data, pieces, is_current)
    local known = (way.next - seq) % SEQUENCE_SPACE
    if known >= SEQUENCE_SPACE / 2 then
        return false
    end
    if known < #data then
        deframe(way, data, math.floor(known), pieces, is_current)
        way.next = (seq + #data) % SEQUENCE_SPACE
    end
    return true
end

local function read_segment(way, seq, data)
    local pieces, held = {}, way.held
    if take_in_order(way, seq, data, pieces, true) then
        while held[1] and take_in_order(way, held[1].seq, held[1].data, pieces, false) do
            table.remove(held, 1)
        end
    elseif #held < HELD_MAX then
        local place = #held + 1
        while place > 1 and (held[place - 1].seq - seq) % SEQUENCE_SPACE < SEQUENCE_SPACE / 2 do
            place = place - 1
        end
        table.insert(held, place, { seq = seq, data = data })
    end
    return pieces
end

-- Display

local function show_option(tree, range, option, place)
    local name = option.kind == 254 and EXIDS[option.exid] or KINDS[option.kind] or "Unknown"
    local item = tree:add(field.option, range(option.at, option.length))
    item:append_text(string.format(": %s, %d bytes (%s)", name, option.length, place))
    item:add(field.place, place):set_generated()
    item:add(field.kind, range(option.at, 1))
    local skip = 2
    if option.exid then
        item:add(field.exid, range(option.at + 2, 2))
        skip = 4
    end
    if is_mode_switch(option) then
        item:add(field.enabled, range(option.at + 4, 1))
        item:add(field.request, range(option.at + 4, 1))
    elseif option.length > skip then
        local is_retry = option.kind == 254 and option.exid == RETRY
        item:add(is_retry and field.token or field.data,
            range(option.at + skip, option.length - skip))
    end
end

local function show_options(tree, range, at, size, place)
    local options, overrun = read_options(range:raw(), at, size)
    for _, option in ipairs(options) do
        show_option(tree, range, option, place)
    end
    if overrun then
        tree:add_proto_expert_info(malformed, "An option overruns its space")
    end
end

-- Message 1's fields are in the clear, and the KEM key comes first among them.
local function show_message(tree, key, number)
    local joined = ByteArray.new(key, true):tvb("Key options, joined")
    local item = tree:add(field.message, joined(), number)
    local at = number == 3 and 1 or 1 + DH_SIZE
    item:append_text(" (" .. MESSAGES[number].tokens .. ")")
    item:add(field.suite, joined(0, 1))
    if number < 3 then
        item:add(field.ephemeral, joined(1, DH_SIZE))
    end
    if number > 1 then
        item:add(field.sealed, joined(at))
    elseif #key > at + 3 and uint(key, at, 1) == KEM_KEY_FIELD then
        item:add(field.kem_key, joined(at + 3, math.min(uint(key, at + 1, 2), #key - at - 3)))
    end
end

local function show_syn_data(tree, range, syn)
    tree:add(field.layout, syn.layout):set_generated()
    tree:add(field.magic_a, range(syn.magic_at, 4))
    tree:add(field.sps, range(syn.at, 2))
    tree:add(field.inoo, range(syn.at + 2, 2), math.floor(syn.inoo / 4))
    tree:add(field.magic_b, range(syn.at + 4, 2))
    tree:add(field.soo, range(syn.at + 6, 2), math.floor(syn.soo / 4))
    show_options(tree, range, syn.options_at, syn.soo, "prefix")
    show_options(tree, range, syn.options_at + syn.soo, syn.inoo - syn.soo, "suffix")
    if syn.key then
        show_message(tree, syn.key, syn.message)
    end
    if syn.sps > 0 then
        tree:add(field.payload, range(syn.payload_at, syn.sps))
    end
end

local function show_frame(tree, range, frame)
    local item = tree:add(field.frame, range())
    item:append_text(string.format(": %d bytes of options, %d of payload", frame.inoo, frame.sps))
    if frame.options_at == 8 then
        item:add(field.jumbo, range(0, 8))
        item:add(field.inoo, range(0, 4), math.floor(frame.inoo / 4))
        item:add(field.sps, range(4, 4))
    else
        item:add(field.sps, range(0, 2))
        item:add(field.inoo, range(2, 2), math.floor(frame.inoo / 4))
    end
    show_options(item, range, frame.options_at, frame.inoo, "stream")
    if frame.key then
        show_message(item, frame.key, 3)
    end
end

local function show_record(tree, range, record)
    local item = tree:add(field.record, range(), record.number)
    item:append_text(string.format(", %d bytes encrypted", record.length))
    item:add(field.length, range(0, 2))
    item:add(field.nonce, range(2))
end

local function show_piece(tree, range, piece)
    if piece.fault then
        tree:add_proto_expert_info(malformed, piece.fault)
        return
    end
    range = piece.at and range(piece.at, piece.size):tvb() or
        ByteArray.new(piece.octets, true):tvb("Reassembled Inner Space")
    if piece.field then
        tree:add(piece.field, range())
    elseif piece.header.number then
        show_record(tree, range, piece.header)
    else
        show_frame(tree, range, piece.header)
    end
end

local function label(pinfo, root, range, name)
    local tree = range and root:add(inspace, range()) or root:add(inspace)
    pinfo.cols.protocol = "InSpace"
    if name then
        tree:add(field.type, name):set_generated()
        tree:append_text(", " .. name)
        pinfo.cols.info:prepend("[" .. name .. "] ")
    end
    return tree
end

-- Connections

local connections, pieces_by_packet

function inspace.init()
    connections, pieces_by_packet = {}, {}
end

local function has_outer_option(exid)
    local octets = tcp.options() and tcp.options().range:raw() or ""
    for _, option in ipairs((read_options(octets, 0, #octets))) do
        if option.kind == 254 and option.exid == exid then
            return true
        end
    end
    return false
end

local function sender(pinfo)
    return tostring(pinfo.net_src) .. " " .. pinfo.src_port
end

local function upgrade(connection, pinfo, syn, data)
    local seq, ack, offer = tcp.seq().value, tcp.ack().value, connection.offer or {}
    if connection.server_seq == seq then
        return
    end
    connection.server_seq, connection.server = seq, sender(pinfo)
    pinfo.conversation = claim
    if syn.key then
        connection.down, connection.up = new_direction(seq + 1 + #data), new_direction(ack)
        connection.down.records, connection.up.awaits_message_3 = 0, true
        return
    end
    connection.down = new_direction(seq + 1 + #data, syn, data)
    -- A server under pressure acknowledges less than the whole SYN-U, and frames begin there.
    connection.up = new_direction(ack, offer.after == ack and offer.syn, offer.data)
end

local function find_message(syn, data, number)
    local key = join_suffix_options(data, syn, KEY)
    syn.message, syn.key = number, is_message(key, number) and key
end

-- The capture may lack the SYN-U, and then the answer speaks for itself.
local function dissect_answer(connection, pinfo, root, range, syn, data)
    local offered = not connection.offer or connection.offer.syn.key
    if offered then
        find_message(syn, data, 2)
    end
    local is_retry = offered and not syn.key and join_suffix_options(data, syn, RETRY)
    upgrade(connection, pinfo, syn, data)
    local tree = label(pinfo, root, range, "SYN/ACK-U")
    tree:append_text(is_retry and ", Retry" or syn.key and ", encrypted" or "")
    show_syn_data(tree, range, syn)
end

local function dissect_syn(connection, pinfo, root, range, is_answer)
    local data = range and range:raw() or ""
    local syn = read_syn_data(data)
    if syn and is_answer then
        dissect_answer(connection, pinfo, root, range, syn, data)
    elseif is_answer then
        return
    elseif has_outer_option(INSPACE_O) then
        label(pinfo, root, nil, "SYN-O")
    elseif has_outer_option(INSPACE_U) then
        local tree = label(pinfo, root, range, "Alternative SYN-U")
        if range then
            tree:add(field.payload, range())
        end
    elseif syn then
        local after = (tcp.seq().value + 1 + #data) % SEQUENCE_SPACE
        find_message(syn, data, 1)
        connection.offer = { syn = syn, data = data, after = after }
        show_syn_data(label(pinfo, root, range, "SYN-U"), range, syn)
    end
end

local function dissect_stream(connection, pinfo, root, range)
    local way = sender(pinfo) == connection.server and connection.down or connection.up
    local pieces = pieces_by_packet[pinfo.number] or read_segment(way, tcp.seq().value, range:raw())
    pieces_by_packet[pinfo.number] = pieces
    local tree = label(pinfo, root, range)
    for _, piece in ipairs(pieces) do
        show_piece(tree, range, piece)
    end
end

function inspace.dissector(_, pinfo, root)
    if not tcp.flags() or not tcp.stream() or icmp() or icmpv6() then
        return
    end
    local flags, stream = tcp.flags().value, tcp.stream().value
    local range = tcp.payload() and tcp.payload().range:tvb()
    if bit_set(flags, 0x02) then
        connections[stream] = connections[stream] or {}
        dissect_syn(connections[stream], pinfo, root, range, bit_set(flags, 0x10))
    elseif range and not bit_set(flags, 0x04) and (connections[stream] or {}).server then
        dissect_stream(connections[stream], pinfo, root, range)
    end
end

register_postdissector(inspace)
