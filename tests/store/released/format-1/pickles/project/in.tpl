ptf ~
~size                  ~ ~rate                  ~
