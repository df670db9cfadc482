-- Ranges at random places in one large object of `millpond origin`, as game and system updaters ask.
--
--     wrk -t1 -c64 -d10s -s benches/wrk/ranges.lua http://127.0.0.1:3128 -- [OBJECT_BYTES [RANGE_BYTES]]

local path, object_bytes, range_bytes

function init(args)
  object_bytes, range_bytes = tonumber(args[1] or 2 ^ 28), tonumber(args[2] or 2 ^ 16)
  path = string.format("/%.0f/ranges", object_bytes)
end

function request()
  local first = math.floor(math.random() * (object_bytes - range_bytes))
  return wrk.format("GET", path, { Range = string.format("bytes=%.0f-%.0f", first, first + range_bytes - 1) })
end
