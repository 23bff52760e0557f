-- Sells each new customer a license. Arguments: how many, the file for their keys, the product, an API key.
local quota = require("quota")

local BODY = '{"customer_email": "buyer-%d@example.com", "product_slug": "%s"}'

function init(args)
  local keys = assert(io.open(args[2], "w"))
  local headers = { ["Content-Type"] = "application/json", ["X-API-Key"] = args[4] }
  local function order(customer)
    return wrk.format("POST", "/api/v1/brands/licenses", headers, BODY:format(customer, args[3]))
  end
  quota.send(tonumber(args[1]), order, function(body)
    assert(keys:write(body:match('"license_key_str":%s*"([^"]+)"'), "\n"))
  end)
end
