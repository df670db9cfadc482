function FindProxyForURL(url, host) {
  var nearby = /^(10|127|169\.254|172\.(1[6-9]|2\d|3[01])|192\.168|100\.(6[4-9]|[7-9]\d|1[01]\d|12[0-7]))(\.\d+)+$/;
  var nearby6 = /^\[?(::1\]?$|f[cd]..:|fe80:)/i;
  if (isPlainHostName(host) || /\.(local|home\.arpa)$/i.test(host) || nearby.test(host) || nearby6.test(host)) {
    return "DIRECT";
  }
  return /^SCHEMES:/i.test(url) ? "THE_PROXY; DIRECT" : "DIRECT";
}
