import { COMMANDS } from '../support/changing-commands.js';
import { failEachCall } from '../support/failing-calls.js';

// A sample. test/long/failing-commands.test.js fails every call of every command.
describe('a command with a storage call that fails', () => {
  for (const name of ['disk create', 'disk resize, spanned', 'disk remove --delete-image', 'disk move --host'])
    it(`succeeds or changes nothing, and harms no guest: ${name}`, () =>
      failEachCall(COMMANDS[name], { first: 4, stride: 13 }));
});
