-- Random requests over a fixed set of objects of `millpond origin`. All but the first for each are hits.
--
--     wrk -t1 -c64 -d10s -s benches/wrk/hits.lua http://127.0.0.1:3128 -- [SIZE [OBJECTS]]

local requests = {}

function init(args)
  local size, objects = args[1] or "1KiB", tonumber(args[2] or 5000)
  for number = 1, objects do
    requests[number] = wrk.format("GET", "/" .. size .. "/" .. number)
  end
end

function request()
  return requests[math.random(#requests)]
end
