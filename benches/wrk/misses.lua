-- Every request names a new object of `millpond origin`, so each is fetched and offered to the store.
--
--     wrk -t1 -c64 -d10s -s benches/wrk/misses.lua http://127.0.0.1:3128 -- [SIZE]

local threads = 0

function setup(thread)
  threads = threads + 1
  thread:set("batch", os.time() .. "-" .. threads)
end

local prefix
local number = 0

function init(args)
  prefix = "/" .. (args[1] or "16KiB") .. "/" .. batch .. "-"
end

function request()
  number = number + 1
  return wrk.format("GET", prefix .. number)
end
