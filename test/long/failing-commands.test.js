import { COMMANDS } from '../support/changing-commands.js';
import { failEachCall } from '../support/failing-calls.js';

for (const [name, command] of Object.entries(COMMANDS)) {
  describe(name, function () {
    this.timeout(600_000);

    it('succeeds or changes nothing, and harms no guest, whichever storage call fails', () => failEachCall(command));

    it('says what is true, and can be finished, if that storage goes on failing for a while', () =>
      failEachCall(command, { isOutage: true, stride: 3 }));
  });
}
