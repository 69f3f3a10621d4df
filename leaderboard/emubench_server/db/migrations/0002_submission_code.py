from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("competition", "0001_initial")]

    operations = [
        migrations.AddField(
            model_name="submission",
            name="code",
            field=models.CharField(blank=True, help_text="The kind of failure.", max_length=16),
        ),
    ]
