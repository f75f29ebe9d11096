// An AD8232's ECG for `vitalfed monitor`: one line a sample, and "!" while an electrode is loose.

const unsigned long RATE_HZ = 250;
const unsigned long STEP_MICROS = 1000000UL / RATE_HZ;
const int ECG_PIN = A0, LO_PLUS_PIN = 10, LO_MINUS_PIN = 11;

unsigned long due;

void setup() {
  Serial.begin(115200);
  pinMode(LO_PLUS_PIN, INPUT);
  pinMode(LO_MINUS_PIN, INPUT);
  due = micros();
}

void loop() {
  // Unlike delay(), this does not add the time that printing takes. It also survives the wrap of micros().
  long late = (long)(micros() - due);
  if (late < 0) return;
  // If nobody read the port for a while, go on from now: the monitor counts the gap itself.
  if (late > 1000000L) due = micros();
  due += STEP_MICROS;

  if (digitalRead(LO_PLUS_PIN) == HIGH || digitalRead(LO_MINUS_PIN) == HIGH) {
    Serial.println('!');
  } else {
    Serial.println(analogRead(ECG_PIN));
  }
}
