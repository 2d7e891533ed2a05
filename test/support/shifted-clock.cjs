/** For `node --require`. Puts this process's wall clock ahead by CLOCK_AHEAD_MS, until SIGUSR2 corrects it. */
let aheadMs = Number(process.env.CLOCK_AHEAD_MS);
process.on('SIGUSR2', () => (aheadMs = 0));

const TrueDate = Date;
globalThis.Date = class extends TrueDate {
  constructor(...given) {
    super(...(given.length > 0 ? given : [TrueDate.now() + aheadMs]));
  }

  static now() {
    return TrueDate.now() + aheadMs;
  }
};
